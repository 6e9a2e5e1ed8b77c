// SPDX-License-Identifier: GPL-2.0-or-later
// A connection to another host's daemon, about one log. As a ByteStore it is that log.
// It has a lock of its own, and its methods need the context's dropped.
#pragma once

#include <deque>

#include "flash/context.h"
#include "flash/wire.h"

namespace vmfs::flash {

class PeerLink final : public ByteStore {
public:
    // A request that has been sent. finish() must be called before it dies.
    struct Call {
        Bytes into;
        std::optional<Result<>> outcome;
    };

    // `first` is a create, a fetch or a borrow. The link ends when the result dies.
    static Result<std::shared_ptr<PeerLink>> dial(Context& context, const std::string& address,
                                                  Message first, ConstBytes payload = {});
    PeerLink(Context& context, std::string address, std::shared_ptr<Stream> stream,
             Greeting greeting);

    [[nodiscard]] const std::string& address() const { return address_; }
    [[nodiscard]] const Greeting& greeting() const { return greeting_; }

    void start(Call& call, Message request, ConstBytes payload = {});
    Result<> finish(Call& call);
    Result<> call(Message request, Bytes into = {});

    // These two never wait, and work with the context's lock held too.
    void close(const Error& reason);
    Result<> health();

    Result<uint64_t> size() override { return greeting_.size; }
    Result<> read(uint64_t offset, IoVector data) override;
    Result<> write(uint64_t offset, IoVector data, Durability durability) override;
    Result<> flush() override { return call({Verb::flush}); }
    Result<> resize(uint64_t size) override;

private:
    void listen();
    Result<> take_reply(Call& call, Result<>& outcome);

    Context& context_;
    const std::string address_;
    const std::shared_ptr<Stream> stream_;
    const Greeting greeting_;
    TaskMutex sending_;

    std::mutex mutex_;  // guards the rest
    Condition sent_;
    Condition answered_;
    std::deque<Call*> calls_;
    std::optional<Error> failure_;
};

}  // namespace vmfs::flash
