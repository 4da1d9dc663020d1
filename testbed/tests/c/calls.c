// Calls every function of afsp.h that needs no distributor, rightly and wrongly. It is both C99
// and C++.
//
//     calls OBJECTS-CHANNEL DIS-CHANNEL key-file=FREE NARROW-KEY-FILE

#include <math.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "expect.h"

static int join(const char *channel, const char *first, const char *second, afsp_member **member) {
    const char *options[] = {first, second, NULL};
    return afsp_join(channel, options, member);
}

static int update(afsp_member *member, double x) {
    return afsp_send(member, TANK, 42, &x, 1, "state", 5, AFSP_BEST_EFFORT, 0);
}

// The next event, which lasts until the next call. With NULL it just frees the last.
static const afsp_event *next(afsp_member *member) {
    static afsp_event *event;
    afsp_event_free(event);
    event = NULL;
    if (member != NULL) {
        OK(afsp_receive(member, PATIENCE, &event));
    }
    return event;
}

static void expect_entry(afsp_member *member, double x) {
    const afsp_event *event = next(member);
    EXPECT(event->kind == AFSP_EVENT_ENTERED && event->class_id == TANK && event->object == 42);
    event = next(member);
    EXPECT(event->kind == AFSP_EVENT_MESSAGE && event->object == 42 && !event->is_late);
    EXPECT(event->coordinates == 1 && event->position[0] == x);
    EXPECT(event->payload_size == 5 && memcmp(event->payload, "state", 5) == 0);
    EXPECT(strncmp(event->source, "10.0.", 5) == 0 && event->text[0] == '\0');
}

static void expect_departure(afsp_member *member, int why) {
    const afsp_event *event = next(member);
    EXPECT(event->kind == AFSP_EVENT_LEFT && event->object == 42 && event->departure == why);
}

static void bad_joins(const char *channel) {
    afsp_member *member = (afsp_member *)&member;
    INVALID(join(NULL, "auth=none", NULL, &member), "`channel` is NULL");
    EXPECT(member == NULL);
    INVALID(join(channel, "auth=none", NULL, NULL), "`member` is NULL");
    INVALID(join("\xff", "auth=none", NULL, &member), "not UTF-8");
    INVALID(join("239.1.2.3", "auth=none", NULL, &member), "is not a channel");
    INVALID(afsp_join(channel, NULL, &member), "give one of");
    INVALID(join(channel, "auth=none", "key-file=keys", &member), "give one of");
    INVALID(join(channel, "key-file=/absent", NULL, &member), "/absent");
    INVALID(join(channel, "auth=none", "colour=red", &member), "no option \"colour=red\"");
    INVALID(join(channel, "auth=none", "ttl=256", &member), "bad number");
    INVALID(join(channel, "auth=none", "interface=eth9", &member), "no interface \"eth9\"");
    INVALID(afsp_publish(NULL, TANK), "`member` is NULL");
    INVALID(afsp_is_wanted(NULL, TANK), "`member` is NULL");
    afsp_free(NULL);
    afsp_event_free(NULL);
}

static void bad_calls(afsp_member *member) {
    const double seven[7] = {0};
    const afsp_range nameless = {NULL, 0, 1}, backwards = {"x", 1, 0};
    uint64_t number;
    INVALID(afsp_create_region(member, "x in", &number), "expected a number");
    INVALID(afsp_create_region(member, "all", NULL), "`region` is NULL");
    INVALID(afsp_create_region_ranges(member, &nameless, 1, &number), "`dimension` is NULL");
    INVALID(afsp_create_region_ranges(member, &backwards, 1, &number), "backwards");
    INVALID(afsp_delete_region(member, AFSP_EVERYWHERE), "no region 0");
    INVALID(afsp_send(member, TANK, 1, NULL, 1, NULL, 0, AFSP_BEST_EFFORT, 0), "`position`");
    INVALID(afsp_send(member, TANK, 1, NULL, 0, "", (size_t)-1, AFSP_BEST_EFFORT, 0), "`payload`");
    INVALID(afsp_send(member, TANK, 1, NULL, 0, NULL, 0, 9, 0), "no kind of delivery 9");
    INVALID(afsp_send(member, TANK, 1, NULL, 0, NULL, 0, AFSP_BEST_EFFORT, 5), "no interval");
    FAILS(afsp_send(member, TANK, 1, seven, 7, NULL, 0, AFSP_BEST_EFFORT, 0), AFSP_ERROR_LIMIT,
          "at most 6");
    INVALID(afsp_receive(member, 0, NULL), "`event` is NULL");
    INVALID(afsp_counter(member, 99, &number), "no counter 99");
}

static void *wait_for_ever(void *member) {
    afsp_event *event;
    FAILS(afsp_receive((afsp_member *)member, -1, &event), AFSP_ERROR_CLOSED, "has left");
    return NULL;
}

static void objects(const char *channel, const char *key) {
    const afsp_range west = {"x", -INFINITY, 0}, east = {"x", 0, INFINITY};
    afsp_member *sender, *receiver;
    afsp_event *none;
    uint64_t region, unwanted;
    pthread_t thread;

    OK(join(channel, key, "ttl=2", &sender));
    OK(join(channel, key, "interface=eth0", &receiver));
    OK(afsp_publish(sender, TANK));
    bad_calls(sender);
    EXPECT(next(sender)->kind == AFSP_EVENT_UNWANTED && afsp_is_wanted(sender, TANK) == 0);

    OK(afsp_create_region_ranges(receiver, &west, 1, &region));
    OK(afsp_subscribe(receiver, AFSP_ANY_CLASS, region));
    OK(afsp_in_force(receiver, PATIENCE));
    EXPECT(next(sender)->kind == AFSP_EVENT_WANTED && afsp_is_wanted(sender, TANK) == 1);
    FAILS(afsp_receive(receiver, 0, &none), AFSP_ERROR_TIMED_OUT, "no event");

    OK(update(sender, 9));
    OK(update(sender, -1.5));
    expect_entry(receiver, -1.5);
    OK(afsp_counter(receiver, AFSP_COUNTER_UNWANTED, &unwanted));
    EXPECT(unwanted == 1);
    OK(update(sender, 1));
    expect_departure(receiver, AFSP_LEFT_MOVED);
    OK(afsp_modify_region_ranges(receiver, region, &east, 1));
    OK(update(sender, 2));
    expect_entry(receiver, 2);
    OK(afsp_modify_region(receiver, region, "x > 2"));
    expect_departure(receiver, AFSP_LEFT_UNSUBSCRIBED);
    OK(update(sender, 3));
    expect_entry(receiver, 3);
    OK(afsp_remove(sender, 42));
    expect_departure(receiver, AFSP_LEFT_REMOVED);
    OK(afsp_unsubscribe(receiver, AFSP_ANY_CLASS, region));
    OK(afsp_delete_region(receiver, region));
    afsp_free(receiver);

    OK(join(channel, key, "object-timeout-ms=50", &receiver));
    OK(afsp_subscribe(receiver, TANK, AFSP_EVERYWHERE));
    OK(update(sender, 4));
    expect_entry(receiver, 4);
    expect_departure(receiver, AFSP_LEFT_TIMED_OUT);
    OK(afsp_remove(sender, 42));
    OK(afsp_unpublish(sender, TANK));

    EXPECT(pthread_create(&thread, NULL, wait_for_ever, receiver) == 0);
    OK(afsp_leave(receiver));
    EXPECT(pthread_join(thread, NULL) == 0);
    FAILS(afsp_publish(receiver, TANK), AFSP_ERROR_CLOSED, "has left");
    afsp_free(receiver);
    afsp_free(sender);
}

static void datagrams(const char *channel, const char *key, const char *narrow_keys) {
    // The headers of an Entity State PDU and of a Fire PDU.
    const uint8_t state[12] = {7, 1, 1, 1, 0, 0, 0, 0, 0, 12}, fire[12] = {7, 1, 2, 2};
    afsp_member *sender, *receiver;
    const afsp_event *event;

    OK(join(channel, key, "space=dis", &sender));
    OK(join(channel, key, "space=dis", &receiver));
    OK(afsp_subscribe(receiver, 2, AFSP_EVERYWHERE));
    OK(afsp_send_datagram(sender, state, sizeof state));
    OK(afsp_send_datagram(sender, fire, sizeof fire));
    event = next(receiver);
    EXPECT(event->kind == AFSP_EVENT_DATAGRAM && event->payload_size == sizeof fire);
    EXPECT(memcmp(event->payload, fire, sizeof fire) == 0);

    OK(afsp_set_key_file(receiver, narrow_keys));
    event = next(receiver);
    EXPECT(event->kind == AFSP_EVENT_REFUSED && strstr(event->text, "may not use") != NULL);
    FAILS(afsp_in_force(receiver, PATIENCE), AFSP_ERROR_REFUSED, "may not use");
    afsp_free(receiver);
    afsp_free(sender);
}

static int is_readable(int descriptor, int timeout_ms) {
    struct pollfd watched = {descriptor, POLLIN, 0};
    return poll(&watched, 1, timeout_ms) == 1;
}

// A wake-up that was on its way may make it readable with no event, but not again and again.
static int falls_quiet(afsp_member *member, int descriptor) {
    for (int tries = 0; tries < 5; tries++) {
        afsp_event *none;
        FAILS(afsp_receive(member, 0, &none), AFSP_ERROR_TIMED_OUT, "no event");
        if (!is_readable(descriptor, 50)) {
            return 1;
        }
    }
    return 0;
}

static void delivery(const char *channel, const char *key) {
    static char large[100000];
    afsp_member *sender, *receiver;
    const afsp_event *event;
    uint32_t from, to;
    uint64_t count;
    int descriptor, wanted;

    INVALID(join(channel, key, "rate=5", &sender), "32000");
    INVALID(join(channel, key, "max-datagram=100", &sender), "1232");
    OK(join(channel, key, "max-datagram=1232", &sender));
    OK(join(channel, key, "rate=1000000", &receiver));
    OK(afsp_id(sender, &from));
    OK(afsp_id(receiver, &to));
    OK(afsp_publish(sender, TANK));
    OK(afsp_subscribe(receiver, TANK, AFSP_EVERYWHERE));
    OK(afsp_in_force(receiver, PATIENCE));
    OK(afsp_descriptor(receiver, &descriptor));
    EXPECT(falls_quiet(receiver, descriptor));

    OK(afsp_send(sender, TANK, AFSP_NO_OBJECT, NULL, 0, large, sizeof large, AFSP_RELIABLE, 0));
    OK(afsp_flush(sender, PATIENCE));
    OK(afsp_send_to(sender, to, TANK, "yours", 5, PATIENCE));
    OK(afsp_flush(sender, PATIENCE));
    EXPECT(is_readable(descriptor, PATIENCE));
    event = next(receiver);
    EXPECT(event->payload_size == sizeof large && event->member == from && event->sequence == 1);
    EXPECT(event->time_us > 0 && event->state == 0 && !event->is_directed);
    EXPECT(is_readable(descriptor, 0));
    EXPECT(next(receiver)->is_directed);
    EXPECT(falls_quiet(receiver, descriptor));

    OK(afsp_send(sender, TANK, 42, NULL, 0, "state", 5, AFSP_STATE_CONSISTENT, 0));
    OK(update(sender, 1));
    EXPECT(is_readable(descriptor, PATIENCE) && next(receiver)->kind == AFSP_EVENT_ENTERED);
    event = next(receiver);
    EXPECT(event->sequence == 3 && event->state == 3);
    event = next(receiver);
    EXPECT(event->sequence == 4 && event->state == 3);
    OK(afsp_is_object_wanted(sender, 42, &wanted));
    EXPECT(wanted);
    INVALID(afsp_send(sender, TANK, 42, NULL, 0, "", 0, AFSP_RELIABLE, 0), "has a state");
    INVALID(afsp_send(sender, TANK, 42, NULL, 0, "", 0, AFSP_STATE_CONSISTENT, 5), "pass 0");
    INVALID(afsp_send_to(sender, from, TANK, "", 0, 0), "itself");
    INVALID(afsp_set_reliable(receiver, -2, 0), "no member");
    OK(afsp_set_reliable(receiver, from, 0));
    OK(afsp_set_reliable(receiver, AFSP_ALL_SENDERS, 1));

    afsp_free(receiver);
    OK(afsp_send_to(sender, to, TANK, "late", 4, 0));
    FAILS(afsp_flush(sender, 10), AFSP_ERROR_TIMED_OUT, "not yet acknowledged");
    do {
        event = next(sender);
    } while (event->kind != AFSP_EVENT_RECEIVER_LOST);
    EXPECT(event->member == to);
    OK(afsp_counter(sender, AFSP_COUNTER_CUT_OFF, &count));
    EXPECT(count == 1);
    afsp_free(sender);
}

int main(int argc, char **argv) {
    EXPECT(argc == 5);
    bad_joins(argv[1]);
    objects(argv[1], argv[3]);
    delivery(argv[1], argv[3]);
    datagrams(argv[2], argv[3], argv[4]);
    next(NULL);
    printf("%s\n", afsp_version());
    return 0;
}
