// libafsp: multicast that is filtered by its content. docs/reference/library.md is the manual.
//
// A function that returns int gives a negative AFSP_ERROR_ code when it fails. It has then changed
// nothing, and afsp_error() has the cause. NULL is refused unless a comment allows it. Strings are
// UTF-8. Nothing that is passed in is kept after the call.
//
// Threads may share a member. It has a thread of its own, and so does not survive fork().
//
// SPDX-License-Identifier: MIT OR Apache-2.0

#ifndef AFSP_H
#define AFSP_H

// Made from afsp-c/src. `cargo test -p afsp-c` says how to bring it up to date.

#include <stddef.h>
#include <stdint.h>

// Success.
#define AFSP_OK 0

// An argument is wrong, or does not suit what was declared before.
#define AFSP_ERROR_INVALID -1

// It would go past a limit.
#define AFSP_ERROR_LIMIT -2

// A router refused the subscriptions or publications.
#define AFSP_ERROR_REFUSED -3

// The time given has passed.
#define AFSP_ERROR_TIMED_OUT -4

// The member has left the channel.
#define AFSP_ERROR_CLOSED -5

// The operating system failed it.
#define AFSP_ERROR_SYSTEM -6

// A fault in the library. The member is fit only to be freed.
#define AFSP_ERROR_INTERNAL -7

// Every class, for publishing and subscribing.
#define AFSP_ANY_CLASS 4294967295

// In place of a region: the whole space.
#define AFSP_EVERYWHERE 0

// In place of a sender: every one.
#define AFSP_ALL_SENDERS -1

// In place of an object: the message is an interaction.
#define AFSP_NO_OBJECT 0

// The message is sent once. `interval_ms` must be 0.
#define AFSP_BEST_EFFORT 0

// The update is repeated every `interval_ms`, from 1 to 65000, until the object's next.
#define AFSP_MINIMUM_RATE 1

// The update is the object's state. Each subscriber comes to hold the latest, and the latest
// best-effort update after it. `interval_ms` must be 0.
#define AFSP_STATE_CONSISTENT 2

// Each subscriber gets the message once and in order, or AFSP_EVENT_MISSED. It is repaired for
// `interval_ms`, or with 0 for as long as that takes. The call waits while receivers are behind.
#define AFSP_RELIABLE 3

// An update or an interaction.
#define AFSP_EVENT_MESSAGE 1

// A datagram of a space other than `objects`. It has only a payload and a source.
#define AFSP_EVENT_DATAGRAM 2

// An object has come into scope. Its update is next.
#define AFSP_EVENT_ENTERED 3

// An object has gone out of scope.
#define AFSP_EVENT_LEFT 4

// As far as the routers know, nobody else wants this published class.
#define AFSP_EVENT_UNWANTED 5

// Somebody may want it again.
#define AFSP_EVENT_WANTED 6

// A router has refused the latest change. What it had granted before stays.
#define AFSP_EVENT_REFUSED 7

// Nobody else wants this object, which has a state. Its updates are kept back.
#define AFSP_EVENT_OBJECT_UNWANTED 8

// Somebody may want it again, and is sent its latest value.
#define AFSP_EVENT_OBJECT_WANTED 9

// A reliable message of `member` will not come. With a sequence of 0, some are gone of which
// nothing is known.
#define AFSP_EVENT_MISSED 10

// `member`, a sender of reliable messages or of states, has fallen silent.
#define AFSP_EVENT_SENDER_LOST 11

// `member`, a receiver, has been cut off because it has fallen silent.
#define AFSP_EVENT_RECEIVER_LOST 12

// It has been cut off because it is too slow.
#define AFSP_EVENT_RECEIVER_SLOW 13

// The object moved out of the subscribed regions.
#define AFSP_LEFT_MOVED 1

// Its sender removed it, or left the channel.
#define AFSP_LEFT_REMOVED 2

// A subscription or a region changed, and none holds it now.
#define AFSP_LEFT_UNSUBSCRIBED 3

// Nothing has been heard of it for too long.
#define AFSP_LEFT_TIMED_OUT 4

// Datagrams that arrived, but matched no subscription.
#define AFSP_COUNTER_UNWANTED 1

// Datagrams with no content header that this release can read.
#define AFSP_COUNTER_UNREADABLE 2

// Datagrams that were dropped, because 64 MiB of events were waiting or the socket was full.
#define AFSP_COUNTER_OVERRUN 3

// Updates that had no AFSP_EVENT_ENTERED, because too many objects were in scope.
#define AFSP_COUNTER_UNTRACKED 4

// Heartbeats, and reliable or state-consistent datagrams, that the operating system would not send;
// and any datagram while no distributor could be reached.
#define AFSP_COUNTER_UNSENT 5

// Wanted reliable or state-consistent datagrams that did not arrive at first.
#define AFSP_COUNTER_LOST 6

// Requests for repair that this member has sent.
#define AFSP_COUNTER_REQUESTS 7

// Repairs that it has sent.
#define AFSP_COUNTER_REPAIRS 8

// Each AFSP_EVENT_MISSED.
#define AFSP_COUNTER_MISSED 9

// Receivers that it has cut off.
#define AFSP_COUNTER_CUT_OFF 10

// Each AFSP_EVENT_SENDER_LOST.
#define AFSP_COUNTER_SENDERS_LOST 11

// The times that repairs have had to wait, because too many were asked for.
#define AFSP_COUNTER_THROTTLED 12

// Datagrams that were best effort only because the key does not allow the control class.
#define AFSP_COUNTER_DEGRADED 13

// Messages that were kept back, because nobody wanted them.
#define AFSP_COUNTER_WITHHELD 14

// A PDU that passes the option `events`.
#define AFSP_FRAME_PDU 1

// An entity has come within the proximity of an own entity.
#define AFSP_FRAME_PROXIMITY 2

// An entity has come within the radius of an own entity.
#define AFSP_FRAME_COLLISION 3

// One simulator's picture of a DIS exercise. docs/guide/pool.md is its manual.
typedef struct afsp_host afsp_host;

// An application's place in one channel.
typedef struct afsp_member afsp_member;

// The values of one dimension from `low` to `high`, both included. Either may be infinite.
typedef struct afsp_range {
    const char *dimension;
    double low;
    double high;
} afsp_range;

// What afsp_receive() gives. A field that does not apply is 0 or empty; none is NULL.
//
// Only the library makes these. Later releases may add kinds, which are to be ignored, and fields
// at the end.
typedef struct afsp_event {
    // An AFSP_EVENT_ constant.
    int kind;
    uint32_t class_id;
    uint64_t object;
    // Why the object left: an AFSP_LEFT_ constant.
    int departure;
    // 1 if later news of the object has overtaken this update.
    int is_late;
    const double *position;
    size_t coordinates;
    const uint8_t *payload;
    size_t payload_size;
    // The sender's address and port.
    const char *source;
    // The cause of a refusal.
    const char *text;
    // The sender, or the receiver that has been cut off.
    uint32_t member;
    // 1 if the message was directed to this member.
    int is_directed;
    // Its place among all of its sender's messages, from 1.
    uint64_t sequence;
    // The sequence of its object's state, if that has one. It is its own if it is that state.
    uint64_t state;
    // When it was sent, by the sender's clock, in microseconds since 1970.
    uint64_t time_us;
} afsp_event;

// An entity's id, with its exercise.
typedef struct afsp_entity_id {
    uint16_t exercise;
    uint16_t site;
    uint16_t application;
    uint16_t entity;
} afsp_entity_id;

// One of the host's own entities.
typedef struct afsp_own {
    // The entity that has this id is left out of the picture.
    struct afsp_entity_id id;
    // Geocentric, in metres. See afsp_geocentric().
    double position[3];
    // Geocentric, in metres a second. It serves to find collisions between two frames.
    double velocity[3];
    // Another entity collides with it when their positions come closer than so many metres.
    double radius;
    // The same for proximity.
    double proximity;
} afsp_own;

// Another simulator's entity, at the time of a frame.
typedef struct afsp_entity {
    struct afsp_entity_id id;
    // In the host's coordinates: x, y, z; latitude, longitude, height; easting, northing, height;
    // or east, north, up.
    double position[3];
    // Heading, pitch and roll in radians; in geocentric coordinates, psi, theta and phi.
    float orientation[3];
    // The UTM zone, or 61 for UPS; negative in the south. In other coordinates it is 0.
    int32_t zone;
    // Bit n is set while it is within the proximity of own entity n.
    uint32_t near_own;
    // The same for its radius.
    uint32_t touching_own;
    uint32_t appearance;
    // The eight bytes of the PDU.
    uint8_t entity_type[8];
    // Padded with zeros. One of 11 characters has none.
    uint8_t marking[11];
    uint8_t force;
} afsp_entity;

// Something that has happened once.
typedef struct afsp_frame_event {
    // An AFSP_FRAME_ constant. Skip those that you do not know.
    int kind;
    // For a proximity or a collision: the entity, and the own entity's place in its list.
    struct afsp_entity_id entity;
    size_t own;
    // For a PDU: its bytes.
    const uint8_t *pdu;
    size_t length;
} afsp_frame_event;

// One frame's picture, and what has happened since the last that was taken.
typedef struct afsp_frame {
    // It counts from 1. A host that is slow to take frames skips some.
    uint64_t number;
    // Those in range, in no order.
    const struct afsp_entity *entities;
    size_t entity_count;
    const struct afsp_frame_event *events;
    size_t event_count;
    // How many entities in range are left out, since a worker is overloaded.
    size_t shed;
    // If 0, a worker is late or dead, and its entities are where they last were.
    int is_complete;
} afsp_frame;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The cause of this thread's last failure, which is valid until its next. It is never NULL.
const char *afsp_error(void);

// The library's release, such as "0.1.0".
const char *afsp_version(void);

// Joins a channel such as "239.1.2.3:3000", and sets *member, to NULL on a failure.
//
// `options` is a list of these strings that ends with NULL. One of the first two is required.
//
//     key-file=PATH          sign with the first key of this file
//     auth=none              do not sign
//     space=NAME-OR-PATH     the content space; else `objects`
//     interface=NAME         else the one to which the system routes the channel
//     ttl=N                  else 64
//     object-timeout-ms=N    how long an object with no heartbeat stays in scope; else for ever
//     rate=N                 the most bits a second for reliable messages and repairs; else no limit
//     max-datagram=N         longer reliable messages and states go in segments; else 65507
//     distributor=HOST[:PORT]    go through this distributor; give it again for others to try
//     discover-distributor=Q     go through the nearest with this qualifier; if it is empty, any
//     serve=ADDR:PORT            run a distributor there, and go through that
//     qualifier=Q                with `serve`: its label for discovery
//     link=HOST[:PORT]           with `serve`: join it to another or to a router; may be repeated
int afsp_join(const char *channel,
              const char *const *options,
              struct afsp_member **member);

// Sets *id to what other members know this one by.
int afsp_id(const struct afsp_member *member, uint32_t *id);

// Writes the address and port of the distributor in use into `text`, which has room for `size`
// bytes; 64 are enough. While there is none, it fails with AFSP_ERROR_SYSTEM, and afsp_error()
// says why.
int afsp_distributor(const struct afsp_member *member, char *text, size_t size);

// Changes the keys, without a break if the new first key has the name of the old.
int afsp_set_key_file(const struct afsp_member *member, const char *path);

// Removes the member's objects and says goodbye to the routers. Calls that wait in other threads
// end with AFSP_ERROR_CLOSED. The member must still be freed.
int afsp_leave(const struct afsp_member *member);

// Leaves, if that has not been done, and frees a member that no thread is using. NULL is allowed.
void afsp_free(struct afsp_member *member);

// Declares that this member sends a class. It counts as wanted until AFSP_EVENT_UNWANTED.
int afsp_publish(const struct afsp_member *member, uint32_t class_id);

// Undoes afsp_publish(). The class's objects must have been removed.
int afsp_unpublish(const struct afsp_member *member, uint32_t class_id);

// 0 while the routers know of nobody else who wants a published class; else 1, or an error.
int afsp_is_wanted(const struct afsp_member *member, uint32_t class_id);

// Makes a region from a filter, such as "x in 0..100 or y > 5", and sets *region.
int afsp_create_region(const struct afsp_member *member, const char *filter, uint64_t *region);

// The same for one box, given as a range for each of some dimensions.
int afsp_create_region_ranges(const struct afsp_member *member,
                              const struct afsp_range *ranges,
                              size_t count,
                              uint64_t *region);

// Moves or resizes a region. What both extents hold is delivered without a break.
int afsp_modify_region(const struct afsp_member *member, uint64_t region, const char *filter);

// The same with ranges.
int afsp_modify_region_ranges(const struct afsp_member *member,
                              uint64_t region,
                              const struct afsp_range *ranges,
                              size_t count);

// Deletes a region, and the subscriptions in it.
int afsp_delete_region(const struct afsp_member *member, uint64_t region);

// Asks for a class in a region. Subscriptions add up, and what several match is received once.
int afsp_subscribe(const struct afsp_member *member, uint32_t class_id, uint64_t region);

// Undoes the afsp_subscribe() that had these arguments.
int afsp_unsubscribe(const struct afsp_member *member, uint32_t class_id, uint64_t region);

// Waits until every router has all the subscriptions and publications so far. A time-out of 0
// polls, and a negative one never ends.
int afsp_in_force(const struct afsp_member *member, int timeout_ms);

// Sets *wanted to 0 while the routers know of nobody else who wants one of this member's objects
// where it is, and otherwise to 1.
int afsp_is_object_wanted(const struct afsp_member *member, uint64_t object, int *wanted);

// With 0, takes the reliable messages of a sender, or of AFSP_ALL_SENDERS, as best effort. With 1,
// has them repaired again.
int afsp_set_reliable(const struct afsp_member *member, int64_t sender, int reliable);

// Sends an update or an interaction of a published class, in the space `objects`. The position is
// up to six coordinates: x, y, z, u, v, w. An array may be NULL if its size is 0.
int afsp_send(const struct afsp_member *member,
              uint32_t class_id,
              uint64_t object,
              const double *position,
              size_t coordinates,
              const void *payload,
              size_t payload_size,
              int delivery,
              uint32_t interval_ms);

// Sends an interaction with AFSP_RELIABLE to one member, whatever that subscribes to.
int afsp_send_to(const struct afsp_member *member,
                 uint32_t receiver,
                 uint32_t class_id,
                 const void *payload,
                 size_t payload_size,
                 uint32_t deadline_ms);

// Waits until every known receiver has all reliable messages, or has been cut off. A negative
// time-out never ends.
int afsp_flush(const struct afsp_member *member, int timeout_ms);

// Ends an object of this member, and tells those who have it in scope.
int afsp_remove(const struct afsp_member *member, uint64_t object);

// Sends a payload as it is, in a space other than `objects`.
int afsp_send_datagram(const struct afsp_member *member, const void *payload, size_t payload_size);

// Waits for the next event, and sets *event, to NULL on a failure. A time-out of 0 polls, and a
// negative one never ends. A member never hears itself.
int afsp_receive(const struct afsp_member *member, int timeout_ms, struct afsp_event **event);

// Frees an event and all that it points to. It may outlive its member. NULL is allowed.
void afsp_event_free(struct afsp_event *event);

// Sets *value to the count of an AFSP_COUNTER_ constant, since the member joined.
int afsp_counter(const struct afsp_member *member, int counter, uint64_t *value);

// Sets *descriptor to one for poll(), select() or epoll, which is readable while afsp_receive()
// would not wait. Now and then it is readable with no event, so give that a time-out of 0. It is
// the library's own: do not read or close it. On Windows it is a SOCKET.
int afsp_descriptor(const struct afsp_member *member, int *descriptor);

// Joins the exercise on a channel, and sets *host, to NULL on a failure.
//
// `options` are those of afsp_join(), and these. Without `pool`, the host has an embedded worker.
//
//     pool=NAME              have this pool's workers make the picture
//     pool-channel=ADDR:PORT where they talk; else 239.255.15.17:15166
//     where=FILTER           which PDUs count; else all
//     events=FILTER          which of those are events; else warfare, collisions and management
//     frame-rate=N           frames a second; else 30
//     coordinates=NAME       geocentric, utm or local:LATITUDE,LONGITUDE,HEIGHT; else geodetic
//     smoothing-ms=N         for an embedded worker, as are the next three; else 500
//     timeout-ms=N           how long a moving entity stays unheard; else 12000
//     parked-timeout-ms=N    the same for one that is not moving; else 144000
//     max-shown=N            shed the furthest entities past so many
int afsp_host_start(const char *channel, const char *const *options, struct afsp_host **host);

// From the next frame that begins, the picture has the entities within `range` metres of any of
// `own`, of which there are at most 32. With none, as at first, it has all.
int afsp_host_set_own(const struct afsp_host *host,
                      const struct afsp_own *own,
                      size_t count,
                      double range);

// Sets position[0] to position[2] to earth-centred x, y and z, from degrees and metres above the
// WGS 84 ellipsoid.
int afsp_geocentric(double latitude, double longitude, double height, double *position);

// Writes why the picture may lack entities into `text`: a line for each reason, or nothing. What
// does not fit in `size` bytes is cut off.
int afsp_host_troubles(const struct afsp_host *host, char *text, size_t size);

// Sets *count to the host's counter of this name, such as "truncated".
int afsp_host_counter(const struct afsp_host *host, const char *name, uint64_t *count);

// Leaves the channels, and frees a host that no thread is using. Its frames stay. NULL is allowed.
void afsp_host_free(struct afsp_host *host);

// Sets *frame to the latest frame, or if that has been taken, waits for the next. A negative time
// is no limit. On a failure, such as AFSP_ERROR_TIMED_OUT, *frame is NULL.
int afsp_host_frame(const struct afsp_host *host, int timeout_ms, struct afsp_frame **frame);

// Frees a frame, with all that it points to. NULL is allowed.
void afsp_frame_free(struct afsp_frame *frame);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* AFSP_H */
