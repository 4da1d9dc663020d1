// Drives three tanks east, side by side, and then ends the exercise.
//
//     cc drive.c $(pkg-config --cflags --libs afsp) -o drive
//     ./drive 239.1.2.3:3000

#include <stdio.h>
#include <stdlib.h>

#include <afsp.h>

enum { TANK = 1, END_OF_EXERCISE = 2 };

static void check(int code) {
    if (code < 0) {
        fprintf(stderr, "drive: %s\n", afsp_error());
        exit(1);
    }
}

int main(int argc, char **argv) {
    const char *options[] = {"auth=none", NULL};
    afsp_member *member;

    if (argc != 2) {
        fprintf(stderr, "usage: drive CHANNEL\n");
        return 2;
    }
    check(afsp_join(argv[1], options, &member));
    check(afsp_publish(member, TANK));
    check(afsp_publish(member, END_OF_EXERCISE));

    for (int step = 0; step < 20; step++) {
        for (int tank = 1; tank <= 3; tank++) {
            double position[] = {10.0 * step, 100.0 * tank};
            char state[32];
            int size = snprintf(state, sizeof state, "fuel %d", 100 - step * tank);
            check(afsp_send(member, TANK, tank, position, 2, state, size, AFSP_MINIMUM_RATE, 5000));
        }
    }
    for (int tank = 1; tank <= 3; tank++) {
        check(afsp_remove(member, tank));
    }
    check(afsp_send(member, END_OF_EXERCISE, AFSP_NO_OBJECT, NULL, 0, NULL, 0, AFSP_BEST_EFFORT, 0));
    afsp_free(member);
    return 0;
}
