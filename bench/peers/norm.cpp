// NORM (RFC 5740): one multicast stream, which each receiver filters for itself.

#include <normApi.h>

#include "driver.h"

constexpr NormNodeId SENDER = 1, FIRST_RECEIVER = 2;
constexpr unsigned BUFFER = 16 << 20;
// In bytes; and the segments of data and of parity in a block. Parity saves bytes but costs speed.
constexpr unsigned SEGMENT = 1400, BLOCK = 16, PARITY = 0;
// Messages between watermarks. At most twice as many are unacknowledged.
constexpr unsigned WINDOW = 1000;

struct Session {
    NormInstanceHandle instance = NormCreateInstance();
    NormSessionHandle session;

    explicit Session(NormNodeId id) : session(NormCreateSession(instance, GROUP, PORT, id)) {
        require(session != NORM_SESSION_INVALID, "create a session");
        NormSetMulticastInterface(session, "eth0");
    }

    NormEvent next_event() {
        NormEvent event;
        require(NormGetNextEvent(instance, &event), "get an event");
        return event;
    }
};

class Sender : Session {
    NormObjectHandle stream;

    void await_watermark() {
        while (true) {
            if (next_event().type != NORM_TX_WATERMARK_COMPLETED) continue;
            if (NormGetAckingStatus(session) == NORM_ACK_SUCCESS) return;
            NormResetWatermark(session);
        }
    }

public:
    explicit Sender(unsigned receivers) : Session(SENDER) {
        // Congestion control would take random loss for congestion, so only watermarks set the pace.
        NormSetTxRate(session, 10e9);
        NormSetFlowControl(session, 0);
        NormSetGrttEstimate(session, 0.001);
        NormSetGrttMax(session, 0.001);
        NormSetGroupSize(session, receivers);
        NormSetBackoffFactor(session, 0);
        require(NormStartSender(session, 1, BUFFER, SEGMENT, BLOCK, PARITY), "start the sender");
        NormSetTxSocketBuffer(session, SOCKET_BUFFER);
        NormSetRxSocketBuffer(session, SOCKET_BUFFER);
        for (unsigned n = 0; n < receivers; n++) NormAddAckingNode(session, FIRST_RECEIVER + n);
        stream = NormStreamOpen(session, BUFFER);
        require(stream != NORM_OBJECT_INVALID, "open a stream");
    }

    void send(const Message &message) {
        const auto bytes = reinterpret_cast<const char *>(&message);
        require(NormStreamWrite(stream, bytes, sizeof message) == sizeof message, "write");
        if (message.number % WINDOW == 0) {
            if (message.number > 0) await_watermark();
            NormStreamFlush(stream, true, NORM_FLUSH_PASSIVE);
            require(NormSetWatermark(session, stream), "set a watermark");
        }
    }

    // An active flush makes receivers ask for repair without waiting for the end of the block.
    void push() { NormStreamFlush(stream, true, NORM_FLUSH_ACTIVE); }
};

void receive(unsigned shares, unsigned index, Arrivals &log) {
    Session norm(FIRST_RECEIVER + index);
    NormSetDefaultSyncPolicy(norm.session, NORM_SYNC_STREAM);
    NormSetDefaultUnicastNack(norm.session, true);
    require(NormStartReceiver(norm.session, 2 * BUFFER), "start the receiver");
    NormSetRxSocketBuffer(norm.session, SOCKET_BUFFER);
    std::cout << "ready" << std::endl;
    Message message;
    for (unsigned filled = 0;;) {
        const NormEvent event = norm.next_event();
        while (event.type == NORM_RX_OBJECT_UPDATED) {
            unsigned length = sizeof message - filled;
            const auto rest = reinterpret_cast<char *>(&message) + filled;
            require(NormStreamRead(event.object, rest, &length), "read past a break in the stream");
            filled += length;
            if (filled < sizeof message) break;
            if (message.x % shares == index % shares) log.add(message);
            filled = 0;
        }
    }
}

int main(int count, char **words) { return drive<Sender>(count, words, receive); }
