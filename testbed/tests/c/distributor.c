// Sends a reliable message from a member of a running distributor, over a link, to one that has
// discovered an embedded distributor, and prints it.
//
//     distributor CHANNEL ADDR:PORT key-file=ROUTER-KEY

#include <poll.h>

#include "expect.h"

static const char *channel, *key;

static int join(afsp_member **member, const char *first, const char *second, const char *third) {
    const char *options[] = {key, first, second, third, NULL};
    return afsp_join(channel, options, member);
}

static void mistakes(void) {
    char text[64];
    afsp_member *member;
    INVALID(join(&member, "serve=1666", NULL, NULL), "is not an address");
    INVALID(join(&member, "qualifier=west", NULL, NULL), "only a member that serves");
    INVALID(join(&member, "link=127.0.0.1", NULL, NULL), "only a member that serves");

    OK(join(&member, NULL, NULL, NULL));
    INVALID(afsp_distributor(member, text, sizeof text), "does not use a distributor");
    afsp_free(member);

    OK(join(&member, "distributor=127.0.0.1:1", NULL, NULL));
    for (int waited = 0; strstr(afsp_error(), "nothing listens there") == NULL; waited += 10) {
        EXPECT(waited < PATIENCE && poll(NULL, 0, 10) == 0);
        EXPECT(afsp_distributor(member, text, sizeof text) == AFSP_ERROR_SYSTEM);
    }
    afsp_free(member);
}

int main(int count, char **arguments) {
    char named[80], link[80], text[64];
    afsp_member *sender, *server, *receiver;
    afsp_event *event = NULL;
    EXPECT(count == 4);
    channel = arguments[1];
    key = arguments[3];
    snprintf(named, sizeof named, "distributor=%s", arguments[2]);
    snprintf(link, sizeof link, "link=%s", arguments[2]);
    mistakes();

    OK(join(&sender, "distributor=127.0.0.1:1", named, NULL));
    OK(join(&server, "qualifier=west", "serve=0.0.0.0:1700", link));
    OK(join(&receiver, "discover-distributor=west", named, NULL));
    OK(afsp_publish(sender, TANK));
    OK(afsp_subscribe(receiver, TANK, AFSP_EVERYWHERE));
    OK(afsp_in_force(sender, PATIENCE));
    OK(afsp_in_force(receiver, PATIENCE));

    OK(afsp_distributor(receiver, text, sizeof text));
    EXPECT(strstr(text, ":1700") != NULL);
    OK(afsp_distributor(sender, text, strlen(arguments[2]) + 1));
    EXPECT(strcmp(text, arguments[2]) == 0);
    INVALID(afsp_distributor(sender, text, strlen(arguments[2])), "the address needs");
    INVALID(afsp_distributor(sender, NULL, sizeof text), "`text` is NULL");

    // The link may come up later than the subscription is in force.
    for (int waited = 0; event == NULL; waited += 100) {
        EXPECT(waited < PATIENCE);
        OK(afsp_send(sender, TANK, 0, NULL, 0, "order", 5, AFSP_RELIABLE, 0));
        afsp_receive(receiver, 100, &event);
    }
    EXPECT(event->kind == AFSP_EVENT_MESSAGE);
    printf("%.*s\n", (int)event->payload_size, (const char *)event->payload);
    afsp_event_free(event);
    afsp_free(receiver);
    afsp_free(sender);
    afsp_free(server);
    return 0;
}
