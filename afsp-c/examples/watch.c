// Prints the tanks that pass a filter as they come, move and go, until the exercise ends.
//
//     cc watch.c $(pkg-config --cflags --libs afsp) -o watch
//     ./watch 239.1.2.3:3000 'x in 0..100'

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <afsp.h>

enum { TANK = 1, END_OF_EXERCISE = 2 };

static void check(int code) {
    if (code < 0) {
        fprintf(stderr, "watch: %s\n", afsp_error());
        exit(1);
    }
}

int main(int argc, char **argv) {
    const char *options[] = {"auth=none", NULL};
    afsp_member *member;
    uint64_t region;

    if (argc != 3) {
        fprintf(stderr, "usage: watch CHANNEL FILTER\n");
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, BUFSIZ);
    check(afsp_join(argv[1], options, &member));
    check(afsp_create_region(member, argv[2], &region));
    check(afsp_subscribe(member, TANK, region));
    check(afsp_subscribe(member, END_OF_EXERCISE, AFSP_EVERYWHERE));
    check(afsp_in_force(member, 30000));
    puts("in force");

    for (int over = 0; !over;) {
        afsp_event *event;
        check(afsp_receive(member, -1, &event));
        if (event->class_id == END_OF_EXERCISE) {
            over = 1;
        } else if (event->kind == AFSP_EVENT_ENTERED) {
            printf("%" PRIu64 " entered\n", event->object);
        } else if (event->kind == AFSP_EVENT_MESSAGE && event->coordinates == 2) {
            printf("%" PRIu64 " at %g, %g: %.*s\n", event->object, event->position[0],
                   event->position[1], (int)event->payload_size, (const char *)event->payload);
        } else if (event->kind == AFSP_EVENT_LEFT) {
            printf("%" PRIu64 " %s\n", event->object,
                   event->departure == AFSP_LEFT_MOVED ? "moved away" : "is gone");
        }
        afsp_event_free(event);
    }
    afsp_free(member);
    return 0;
}
