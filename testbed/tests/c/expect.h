// Checks that end the program when they fail.

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <afsp.h>

#define EXPECT(condition) expect(condition, __LINE__)
#define OK(call) EXPECT((call) == AFSP_OK)
#define FAILS(call, code, cause) EXPECT((call) == (code) && strstr(afsp_error(), cause) != NULL)
#define INVALID(call, cause) FAILS(call, AFSP_ERROR_INVALID, cause)

enum { TANK = 7, PATIENCE = 30000 };

static void expect(int condition, int line) {
    if (!condition) {
        fprintf(stderr, "line %d fails; the last error is: %s\n", line, afsp_error());
        exit(1);
    }
}
