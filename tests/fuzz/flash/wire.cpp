// SPDX-License-Identifier: GPL-2.0-or-later
// The input is all that the other end of a link sends: to a daemon, and then to a cache.
#include "fuzz/flash/mend.h"
#include "sim/flash/site.h"

namespace vmfs::flash::sim {

void violation(const std::string& what) {
    invariant_failed(what.c_str(), __FILE__, __LINE__);
}

namespace {

class Recording final : public Stream {
public:
    explicit Recording(ConstBytes bytes) : bytes_(bytes) {}
    Result<> send(ConstBytes /*head*/, ConstBytes /*body*/, Duration /*patience*/) override {
        return {};
    }
    Result<> receive(Bytes bytes, Duration /*patience*/) override {
        if (bytes.size() > bytes_.size()) return fail(Code::unreachable, "the end");
        std::ranges::copy(bytes_.first(bytes.size()), bytes.begin());
        bytes_ = bytes_.subspan(bytes.size());
        return {};
    }
    void shut_down() override { bytes_ = {}; }

private:
    ConstBytes bytes_;
};

class RecordedNetwork final : public Network {
public:
    explicit RecordedNetwork(ConstBytes bytes) : bytes_(bytes) {}
    Result<std::shared_ptr<Stream>> connect(const std::string& /*address*/,
                                            Duration /*patience*/) override {
        return std::make_shared<Recording>(bytes_);
    }

private:
    ConstBytes bytes_;
};

void play_both_ends(Site& site, ConstBytes input) {
    Host& host = site.hosts[0];
    site.lun.vault = Vault{{.disk = 1}};
    host.server->serve(std::make_shared<Recording>(input));
    for (const auto& [name, file] : host.files)
        INVARIANT(file->size <= ServerSettings().replica_size);
    site.shut_down();

    SimHome home(*host.daemon, site.lun);
    SimFolder folder(*host.daemon);
    RecordedNetwork network(input);
    Context context(site.director, site.director.current_loop(), {}, home, folder, network);
    if (const auto link = PeerLink::dial(context, "peer", {Verb::fetch})) {
        while ((*link)->read(0, Buffer(16))) {
        }
    }
    Lock lock(context.mutex);
    context.wait_for_tasks(lock);
}

}  // namespace
}  // namespace vmfs::flash::sim

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace vmfs::flash;
    using namespace vmfs::flash::sim;
    Blob input(data, data + size);
    if (size > Message::size) mend_record(vmfs::Bytes(input).subspan(Message::size));
    Simulator simulator(1);
    Process& director = simulator.add_process();
    Site site(simulator, director, 1, 8);
    director.spawn([&] { play_both_ends(site, input); });
    INVARIANT(simulator.run());
    return 0;
}
