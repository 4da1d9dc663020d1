// Fast DDS: a reliable topic over UDP, with a content filter where receivers want a share of it.

#include <cstring>

#include <fastdds/dds/domain/DomainParticipant.hpp>
#include <fastdds/dds/domain/DomainParticipantFactory.hpp>
#include <fastdds/dds/publisher/DataWriter.hpp>
#include <fastdds/dds/publisher/Publisher.hpp>
#include <fastdds/dds/subscriber/DataReader.hpp>
#include <fastdds/dds/subscriber/DataReaderListener.hpp>
#include <fastdds/dds/subscriber/SampleInfo.hpp>
#include <fastdds/dds/subscriber/Subscriber.hpp>
#include <fastdds/rtps/transport/UDPv4TransportDescriptor.h>
#include <fastrtps/utils/IPLocator.h>

#include "driver.h"

using namespace eprosima::fastdds::dds;
namespace rtps = eprosima::fastrtps::rtps;
using eprosima::fastrtps::Duration_t;
using Payload = rtps::SerializedPayload_t;

// Samples that may be unacknowledged.
constexpr int WINDOW = 2000;
// The encapsulation header: CDR, little-endian.
constexpr unsigned char HEADER[] = {0, 1, 0, 0};
constexpr char FILTER[] = "position";

// A Message is laid out as CDR already.
struct Type : TopicDataType {
    Type() {
        setName("Message");
        m_typeSize = sizeof HEADER + sizeof(Message);
        m_isGetKeyDefined = false;
    }

    bool serialize(void *message, Payload *payload) override {
        std::memcpy(payload->data, HEADER, sizeof HEADER);
        std::memcpy(payload->data + sizeof HEADER, message, sizeof(Message));
        payload->length = m_typeSize;
        return true;
    }

    bool deserialize(Payload *payload, void *message) override {
        require(payload->length == m_typeSize, "read a sample of another size");
        std::memcpy(message, payload->data + sizeof HEADER, sizeof(Message));
        return true;
    }

    std::function<uint32_t()> getSerializedSizeProvider(void *) override {
        return [this] { return m_typeSize; };
    }

    void *createData() override { return new Message; }
    void deleteData(void *message) override { delete static_cast<Message *>(message); }
    bool getKey(void *, rtps::InstanceHandle_t *, bool) override { return false; }
};

// It reads one field, where the built-in SQL filter would decode the whole sample for each reader.
struct Filter final : IContentFilter {
    uint64_t wanted;

    explicit Filter(const char *expression) : wanted(std::stoul(expression)) {}

    bool evaluate(const Payload &payload, const FilterSampleInfo &, const GUID_t &) const override {
        return !std::memcmp(payload.data + sizeof HEADER + offsetof(Message, x), &wanted, sizeof wanted);
    }
};

struct Filters : IContentFilterFactory {
    ReturnCode_t create_content_filter(const char *, const char *, const TopicDataType *,
                                       const char *expression, const ParameterSeq &,
                                       IContentFilter *&filter) override {
        if (expression) filter = new Filter(expression);
        return ReturnCode_t::RETCODE_OK;
    }

    ReturnCode_t delete_content_filter(const char *, IContentFilter *filter) override {
        delete static_cast<Filter *>(filter);
        return ReturnCode_t::RETCODE_OK;
    }
};

struct Participant {
    DomainParticipant *participant;
    Topic *topic;

    Participant() {
        auto udp = std::make_shared<eprosima::fastdds::rtps::UDPv4TransportDescriptor>();
        udp->receiveBufferSize = SOCKET_BUFFER;
        udp->sendBufferSize = SOCKET_BUFFER;
        // A larger datagram would be lost with any one of its fragments.
        udp->maxMessageSize = 1472;
        DomainParticipantQos qos;
        qos.transport().use_builtin_transports = false;
        qos.transport().user_transports.push_back(udp);
        participant = DomainParticipantFactory::get_instance()->create_participant(0, qos);
        require(participant, "create a participant");
        participant->register_type(TypeSupport(new Type));
        participant->register_content_filter_factory(FILTER, new Filters);
        topic = participant->create_topic("messages", "Message", TOPIC_QOS_DEFAULT);
        require(topic, "create a topic");
    }
};

template <class Qos> Qos reliable(int samples) {
    Qos qos;
    qos.reliability().kind = RELIABLE_RELIABILITY_QOS;
    qos.reliability().max_blocking_time = Duration_t(60, 0);
    qos.durability().kind = VOLATILE_DURABILITY_QOS;
    qos.history().kind = KEEP_ALL_HISTORY_QOS;
    qos.resource_limits().max_instances = 1;
    qos.resource_limits().max_samples = samples;
    qos.resource_limits().max_samples_per_instance = samples;
    qos.resource_limits().allocated_samples = samples;
    qos.data_sharing().off();
    return qos;
}

class Sender : Participant {
    DataWriter *writer;

public:
    explicit Sender(int receivers) {
        auto qos = reliable<DataWriterQos>(WINDOW);
        qos.reliable_writer_qos().times.heartbeatPeriod = Duration_t(0, 5'000'000);
        qos.reliable_writer_qos().times.nackResponseDelay = Duration_t(0, 0);
        // Else a full history adds a heartbeat to every sample, which every reader answers.
        qos.reliable_writer_qos().disable_heartbeat_piggyback = true;
        writer = participant->create_publisher(PUBLISHER_QOS_DEFAULT)->create_datawriter(topic, qos);
        require(writer, "create a writer");
        for (PublicationMatchedStatus matched; matched.current_count < receivers;) {
            std::this_thread::sleep_for(std::chrono::milliseconds(10));
            writer->get_publication_matched_status(matched);
        }
    }

    void send(Message &message) {
        // With a full history, a write may time out long before max_blocking_time.
        ReturnCode_t outcome;
        do outcome = writer->write(&message, HANDLE_NIL);
        while (outcome == ReturnCode_t::RETCODE_TIMEOUT);
        require(outcome == ReturnCode_t::RETCODE_OK, "write");
    }

    void push() {}
};

struct Listener : DataReaderListener {
    Arrivals &log;

    explicit Listener(Arrivals &log) : log(log) {}

    void on_data_available(DataReader *reader) override {
        Message message;
        for (SampleInfo info; reader->take_next_sample(&message, &info) == ReturnCode_t::RETCODE_OK;) {
            if (info.valid_data) log.add(message);
        }
    }
};

void receive(unsigned shares, unsigned index, Arrivals &log) {
    Participant dds;
    auto qos = reliable<DataReaderQos>(2 * WINDOW);
    qos.reliable_reader_qos().times.heartbeatResponseDelay = Duration_t(0, 0);
    TopicDescription *topic = dds.topic;
    // A writer filters only for readers that have no multicast locator.
    if (shares > 1) {
        const auto x = std::to_string(index % shares);
        topic = dds.participant->create_contentfilteredtopic("share", dds.topic, x, {}, FILTER);
        require(topic, "create a filtered topic");
    } else {
        rtps::Locator_t group(PORT);
        rtps::IPLocator::setIPv4(group, GROUP);
        qos.endpoint().multicast_locator_list.push_back(group);
    }
    Listener listener(log);
    auto subscriber = dds.participant->create_subscriber(SUBSCRIBER_QOS_DEFAULT);
    require(subscriber->create_datareader(topic, qos, &listener), "create a reader");
    std::cout << "ready" << std::endl;
    while (true) std::this_thread::sleep_for(std::chrono::hours(1));
}

int main(int count, char **words) { return drive<Sender>(count, words, receive); }
