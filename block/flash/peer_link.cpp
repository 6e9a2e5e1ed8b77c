// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/peer_link.h"

#include "base/text.h"

namespace vmfs::flash {
namespace {

// The daemon checks its way to the LUN and reserves space before it greets.
constexpr int greeting_timeouts = 3;

Result<Blob> receive_payload(Stream& stream, const Message& message, Duration patience) {
    Blob payload(message.payload);
    TRY(stream.receive(payload, patience));
    return payload;
}

Error refusal_in(const Message& reply, ConstBytes payload) {
    const Code code = fail_errno(static_cast<int>(reply.count & 0xfff), "").value().code;
    return {code, printable(text_of(payload).substr(0, 1000))};
}

Result<Greeting> exchange_greetings(Stream& stream, Message first, ConstBytes payload,
                                    Duration patience) {
    first.count = patience / 1ms;
    TRY(send_message(stream, first, payload, patience));
    const Message reply = TRY(receive_message(stream, greeting_timeouts * patience));
    const Blob answer = TRY(receive_payload(stream, reply, patience));
    if (reply.verb != Verb::done) return Failure(refusal_in(reply, answer));
    return Greeting::decode(answer);
}

}  // namespace

Result<std::shared_ptr<PeerLink>> PeerLink::dial(Context& context, const std::string& address,
                                                 Message first, ConstBytes payload) {
    const Duration patience = context.settings.peer_timeout;
    const auto stream = TRY(about(address, context.network.connect(address, patience)));
    auto greeting = about(address, exchange_greetings(*stream, first, payload, patience));
    if (!greeting) {
        stream->shut_down();
        return Failure(greeting.error());
    }
    auto link = std::make_shared<PeerLink>(context, address, stream, std::move(*greeting));
    const Lock lock(context.mutex);
    context.spawn([link](Lock& its_lock) {
        unlocked(its_lock, [&] { link->listen(); });
        link->context_.alert();
    });
    const auto hang_up = [link](PeerLink* same) { same->close({Code::cancelled, "closed"}); };
    return std::shared_ptr<PeerLink>(link.get(), hang_up);
}

PeerLink::PeerLink(Context& context, std::string address, std::shared_ptr<Stream> stream,
                   Greeting greeting)
    : context_(context),
      address_(std::move(address)),
      stream_(std::move(stream)),
      greeting_(std::move(greeting)),
      sending_(context.runtime),
      sent_(context.runtime),
      answered_(context.runtime) {}

void PeerLink::start(Call& call, Message request, ConstBytes payload) {
    const std::unique_lock turn(sending_);
    {
        const Lock lock(mutex_);
        if (failure_) {
            call.outcome = Failure(*failure_);
            return;
        }
        calls_.push_back(&call);
        sent_.notify_one();
    }
    const auto sent = send_message(*stream_, request, payload, context_.settings.peer_timeout);
    if (!sent) close(sent.error());
}

Result<> PeerLink::finish(Call& call) {
    Lock lock(mutex_);
    while (!call.outcome) answered_.wait(lock);
    return *call.outcome;
}

Result<> PeerLink::call(Message request, Bytes into) {
    Call one{into};
    start(one, request);
    return finish(one);
}

void PeerLink::close(const Error& reason) {
    const Lock lock(mutex_);
    if (failure_) return;
    failure_ = Error{Code::unreachable, reason.message}.about(address_);
    stream_->shut_down();
    sent_.notify_one();
}

Result<> PeerLink::health() {
    const Lock lock(mutex_);
    return failure_ ? Result<>(Failure(*failure_)) : Result<>();
}

// Takes the replies, and pings when there is nothing else to hear from the peer.
void PeerLink::listen() {
    Call ping;
    Lock lock(mutex_);
    while (!failure_) {
        const Instant ping_at = context_.runtime.now() + context_.settings.peer_timeout / 5;
        if (!sent_.wait_for(
                lock, [&] { return failure_ || !calls_.empty(); }, ping_at)) {
            unlocked(lock, [&] { start(ping, {Verb::ping}); });
        }
        if (calls_.empty()) continue;
        Call& call = *calls_.front();
        Result<> outcome;
        unlocked(lock, [&] {
            if (const auto taken = take_reply(call, outcome); !taken) {
                close(taken.error());
                outcome = health();
            }
        });
        call.outcome = std::move(outcome);
        calls_.pop_front();
        answered_.notify_all();
    }
    for (Call* call : std::exchange(calls_, {})) call->outcome = Failure(*failure_);
    answered_.notify_all();
}

// A refusal goes to `outcome`, and leaves the link usable.
Result<> PeerLink::take_reply(Call& call, Result<>& outcome) {
    const Duration patience = context_.settings.peer_timeout;
    const Message reply = TRY(receive_message(*stream_, patience));
    if (reply.verb == Verb::failed) {
        const Blob text = TRY(receive_payload(*stream_, reply, patience));
        outcome = Failure(refusal_in(reply, text).about(address_));
        return {};
    }
    if (reply.verb != Verb::done || reply.payload != call.into.size())
        return fail(Code::corrupt, "the reply does not fit the request");
    return stream_->receive(call.into, patience);
}

Result<> PeerLink::read(uint64_t offset, IoVector data) {
    Result<> outcome;
    data.for_each([&](Bytes piece) {
        if (outcome)
            outcome = call({Verb::read, offset, static_cast<uint32_t>(piece.size())}, piece);
        offset += piece.size();
    });
    return outcome;
}

Result<> PeerLink::write(uint64_t /*offset*/, IoVector /*data*/, Durability /*durability*/) {
    return fail(Code::read_only, "{}: a log that is being replayed cannot be written", address_);
}

Result<> PeerLink::resize(uint64_t /*size*/) {
    return write(0, {}, Durability::cached);
}

}  // namespace vmfs::flash
