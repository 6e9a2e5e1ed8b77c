// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/vmdk/memory_folder.h"

namespace vmfs::test {

using vmdk::sector_size;

void MemoryFolder::Image::apply(const Change& change) {
    if (!change.bytes) {
        const uint64_t old_size = size;
        if (change.offset < old_size) {
            apply({change.offset,
                   std::string(round_up(change.offset, sector_size) - change.offset, 0)});
        }
        size = change.offset;
        sectors.erase(sectors.lower_bound(divide_up(size, sector_size)), sectors.end());
        return;
    }
    std::string_view left = *change.bytes;
    for (uint64_t at = change.offset; !left.empty();) {
        const size_t length = std::min(left.size(), sector_size - at % sector_size);
        Sector sector{};
        if (length < sector_size) read(round_down(at, sector_size), sector);
        std::memcpy(&sector[at % sector_size], left.data(), length);
        if (is_zero(sector)) {
            sectors.erase(at / sector_size);
        } else {
            sectors[at / sector_size] = std::make_shared<Sector>(sector);
        }
        left.remove_prefix(length);
        size = std::max(size, at += length);
    }
}

void MemoryFolder::Image::read(uint64_t offset, Bytes bytes) const {
    std::fill(bytes.begin(), bytes.end(), 0);
    const uint64_t end = offset + bytes.size();
    for (auto sector = sectors.lower_bound(offset / sector_size);
         sector != sectors.end() && sector->first * sector_size < end; ++sector) {
        const uint64_t from = std::max(offset, sector->first * sector_size);
        const uint64_t to = std::min(end, (sector->first + 1) * sector_size);
        std::copy_n(&(*sector->second)[from % sector_size], to - from,
                    bytes.data() + (from - offset));
    }
}

class MemoryFolder::Store final : public ByteStore {
public:
    Store(MemoryFolder& folder, File& file, bool writable)
        : folder_(folder), file_(file), writable_(writable) {}

    Result<uint64_t> size() override { return file_.current.size; }
    Result<> read(uint64_t offset, IoVector data) override {
        folder_.reads++;
        data.for_each([&](Bytes piece) {
            file_.current.read(offset, piece);
            offset += piece.size();
        });
        pause();
        return {};
    }
    Result<> write(uint64_t offset, IoVector data, Durability durability) override {
        std::string bytes(data.size(), 0);
        data.copy_to(vmdk::writable_bytes(bytes));
        TRY(change({offset, std::move(bytes)}));
        return durability == Durability::forced ? flush() : Result<>();
    }
    Result<> resize(uint64_t size) override { return change({size, std::nullopt}); }

    // Only what was complete when the flush began becomes durable.
    Result<> flush() override {
        const uint64_t goal = file_.flushed + file_.pending.size();
        pause();
        TRY(folder_.before_change());
        folder_.flushes++;
        for (; file_.flushed < goal; file_.flushed++, file_.pending.pop_front()) {
            file_.durable.apply(file_.pending.front());
        }
        return {};
    }

private:
    void pause() { folder_.runtime_.sleep(Duration(folder_.runtime_.random_below(1000))); }

    Result<> change(Change change) {
        if (!writable_) return fail(Code::read_only, "cannot write a file that is open to read");
        pause();
        TRY(folder_.before_change());
        file_.current.apply(change);
        file_.pending.push_back(std::move(change));
        return {};
    }

    MemoryFolder& folder_;
    File& file_;
    const bool writable_;
};

vmdk::OpenFile MemoryFolder::opener() {
    return
        [this](const std::string& path, vmdk::OpenMode mode) -> Result<std::shared_ptr<ByteStore>> {
            if (!files_.contains(path)) return fail(Code::not_found, "cannot open {}", path);
            return std::make_shared<Store>(*this, files_[path], mode != vmdk::OpenMode::read);
        };
}

void MemoryFolder::put(const std::string& path, std::string_view bytes) {
    files_[path] = {};
    patch(path, 0, bytes);
}

void MemoryFolder::patch(const std::string& path, uint64_t offset, std::string_view bytes) {
    File& file = files_.at(path);
    for (Image* image : {&file.current, &file.durable}) image->apply({offset, std::string(bytes)});
}

void MemoryFolder::cut(const std::string& path, uint64_t size) {
    File& file = files_.at(path);
    for (Image* image : {&file.current, &file.durable}) image->apply({size, std::nullopt});
}

std::string MemoryFolder::get(const std::string& path) const {
    const Image& image = files_.at(path).current;
    std::string bytes(image.size, 0);
    image.read(0, vmdk::writable_bytes(bytes));
    return bytes;
}

std::unique_ptr<MemoryFolder> MemoryFolder::after_crash(sim::Random& random) const {
    auto crashed = std::make_unique<MemoryFolder>(runtime_);
    for (const auto& [path, file] : files_) {
        Image image = file.durable;
        for (const Change& change : file.pending) {
            const uint64_t fate = random.below(3);  // lost, kept or torn
            if (fate == 1 || (fate == 2 && !change.bytes)) image.apply(change);
            for (size_t done = 0; fate == 2 && change.bytes && done < change.bytes->size();) {
                const size_t length = sector_size - (change.offset + done) % sector_size;
                if (random.one_in(2))
                    image.apply({change.offset + done, change.bytes->substr(done, length)});
                done += length;
            }
        }
        crashed->files_[path] = {image, image};
    }
    return crashed;
}

}  // namespace vmfs::test
