// A host with an embedded worker, or given a second option, with a pool. The test sends entity 2
// and a Fire PDU once it has printed "ready".

#include "expect.h"

int main(int argc, char **argv) {
    EXPECT(argc >= 2);
    afsp_host *host;
    const char *bad[] = {"auth=none", "coordinates=mercator", NULL};
    INVALID(afsp_host_start(argv[1], bad, &host), "coordinates are geocentric");
    bad[1] = "frame-rate=0";
    INVALID(afsp_host_start(argv[1], bad, &host), "from 1 to 240");
    EXPECT(host == NULL);
    const char *options[] = {"auth=none", "coordinates=local:0,0,0", "timeout-ms=60000", argv[2], NULL};
    OK(afsp_host_start(argv[1], options, &host));

    afsp_own own;
    memset(&own, 0, sizeof own);
    OK(afsp_geocentric(0, 0, 0, own.position));
    own.radius = 3;
    INVALID(afsp_host_set_own(host, &own, 1, 2), "must be from 0 to the range");
    OK(afsp_host_set_own(host, &own, 1, 100));
    puts("ready");
    fflush(stdout);

    int collisions = 0, fires = 0, seen = 0;
    for (int frames = 0; !seen || !fires; frames++) {
        afsp_frame *frame;
        EXPECT(frames < 1000);
        OK(afsp_host_frame(host, PATIENCE, &frame));
        for (size_t n = 0; n < frame->event_count; n++) {
            const afsp_frame_event *event = &frame->events[n];
            collisions += event->kind == AFSP_FRAME_COLLISION && event->entity.entity == 2;
            fires += event->kind == AFSP_FRAME_PDU && event->length == 96 && event->pdu[2] == 2;
        }
        if ((seen = frame->entity_count == 1 && frame->entities->touching_own == 1)) {
            EXPECT(frame->entities->position[0] == 2 && frame->entities->force == 3);
        }
        afsp_frame_free(frame);
    }
    EXPECT(collisions == 1);

    uint64_t count;
    char troubles[8] = "unset";
    OK(afsp_host_counter(host, "frames", &count));
    EXPECT(count > 0);
    INVALID(afsp_host_counter(host, "nothing", &count), "no counter");
    OK(afsp_host_troubles(host, troubles, 1));
    EXPECT(troubles[0] == 0);
    afsp_host_free(host);
    return 0;
}
