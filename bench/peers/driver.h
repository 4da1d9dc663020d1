// The part of a driver that is the same for every peer. bench/src/bin/driver/main.rs is its
// counterpart in Rust, and describes the command line.
#pragma once

#include <chrono>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <iostream>
#include <string>
#include <thread>

constexpr char GROUP[] = "239.1.2.3";
constexpr uint16_t PORT = 3000;
constexpr uint64_t POSITIONS = 10;
// What afsp's sockets ask for.
constexpr unsigned SOCKET_BUFFER = 4 << 20;

struct Message {
    uint64_t number, sent, x, is_last;
    char rest[968];
};
static_assert(sizeof(Message) == 1000);

inline void require(bool holds, const char *action) {
    if (!holds) {
        std::cerr << "cannot " << action << std::endl;
        std::_Exit(1);
    }
}

// Nanoseconds of CLOCK_MONOTONIC.
inline uint64_t now() {
    return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

class Arrivals {
    std::ofstream file;

public:
    explicit Arrivals(const char *path) : file(path, std::ios::binary) {}

    void add(const Message &message) {
        const uint64_t arrival[] = {message.number, message.sent, now()};
        file.write(reinterpret_cast<const char *>(arrival), sizeof arrival);
        if (message.is_last) file.flush();
        require(file.good(), "write the log");
    }
};

template <class Sender> void obey(std::istream &&orders, Sender &&sender) {
    std::cout << "ready" << std::endl;
    Message message{};
    for (uint64_t gap, length; orders >> gap >> length;) {
        const uint64_t start = now();
        message.is_last = false;
        for (uint64_t due = start; !message.is_last || message.number % POSITIONS; due += gap) {
            if (now() < due) {
                sender.push();
                std::this_thread::sleep_for(std::chrono::nanoseconds(int64_t(due - now())));
                message.sent = now();
            } else {
                message.sent = due;
            }
            message.x = message.number % POSITIONS;
            if (message.x == 0) message.is_last = now() - start >= length;
            sender.send(message);
            message.number++;
        }
        sender.push();
        std::cout << "sent " << message.number << std::endl;
    }
}

template <class Sender> int drive(int count, char **words, void receive(unsigned, unsigned, Arrivals &)) {
    require(count >= 5, "run with so few arguments");
    const unsigned shares = std::stoi(words[2]);
    if (std::string(words[1]) == "send") {
        obey(std::ifstream(words[3]), Sender(count - 4));
    } else {
        Arrivals log(words[3]);
        receive(shares, std::stoi(words[4]), log);
    }
    return 0;
}
