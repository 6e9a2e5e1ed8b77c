// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/host/file_vault.h"

#include <sys/stat.h>

#include "base/units.h"
#include "flash/host/local_folder.h"

namespace vmfs::flash {
namespace {

constexpr std::string_view vault_file_magic = "VMFSFVFL";
// An image is a record at its start, and then the vault.
constexpr size_t vault_image_size = 8 * KiB;
constexpr size_t vault_offset = 64;

}  // namespace

Result<FileVault::Image> FileVault::read_image(ByteStore& file) {
    const Buffer bytes(2 * vault_image_size);
    TRY(file.read(0, bytes));
    const auto decode = [](ConstBytes half) -> Result<Image> {
        Decoder from = TRY(Decoder::open(half, vault_file_magic, "vault"));
        Image image{from.number()};
        const bool has_vault = from.number(1) != 0;
        TRY(from.finish());
        if (has_vault) image.vault = TRY(Vault::decode(half.subspan(vault_offset)));
        return image;
    };
    if (is_zero(bytes.bytes()) && TRY(file.size()) <= bytes.size()) return Image();
    auto first = decode(bytes.bytes(0, vault_image_size));
    if (first || first.error().code == Code::unsupported) return first;
    auto second = decode(bytes.bytes(vault_image_size, vault_image_size));
    return second ? second : first;
}

Result<std::optional<Vault>> FileVault::peek(Runtime& runtime, const std::string& path) {
    const auto file = LocalFile::open(runtime, path, LocalFile::Mode::read);
    if (failed_with(file, Code::not_found)) return std::nullopt;
    if (!file) return Failure(file.error());
    return TRY(about(path, read_image(**file))).vault;
}

Result<std::unique_ptr<FileVault>> FileVault::lock(Runtime& runtime, const std::string& path) {
    auto file = LocalFile::open(runtime, path, LocalFile::Mode::create);
    if (failed_with(file, Code::exists))
        file = LocalFile::open(runtime, path, LocalFile::Mode::write);
    auto vault = std::make_unique<FileVault>(runtime, path);
    vault->file_ = TRY(std::move(file));
    int number = lock_whole_file(vault->file_->fd());
    if (number == EBUSY) {
        const auto held = peek(runtime, path).value_or(std::nullopt);
        return fail(Code::locked, "the vault {} is locked by another process{}", path,
                    held ? ", on host " + held->owner.host : "");
    }
    if (number != 0) return fail_errno(number, "cannot lock " + path);
    Image image = TRY(about(path, read_image(*vault->file_)));
    if (image.holds++ == 0)
        runtime.offload([&] { number = sync_folder(absolute_path(path + "/..")); });
    if (number != 0) return fail_errno(number, "cannot make " + path);
    TRY(vault->write_image(std::move(image)));
    return vault;
}

Result<> FileVault::replace_deleted_file(const Vault& vault) {
    bool is_deleted = false;
    runtime_.offload([&] {
        struct stat status {};
        is_deleted = fstat(file_->fd(), &status) < 0 ? errno == ESTALE : status.st_nlink == 0;
    });
    if (!is_deleted) return {};
    const auto fresh = TRY(lock(runtime_, path_));
    if (fresh->vault() && fresh->vault()->generation.disk != vault.generation.disk)
        return fail(Code::exists, "another disk's vault has its name now");
    file_ = std::move(fresh->file_);
    return {};
}

Result<> FileVault::write(const Vault& vault) {
    if (const auto replaced = replace_deleted_file(vault); !replaced && vault.dirty()) {
        return fail(Code::not_found, "the vault {} has been deleted: {}", path_,
                    replaced.error().message);
    }
    return write_image({image_.holds, vault});
}

Result<> FileVault::write_image(Image image) {
    Encoder to(vault_file_magic);
    for (const uint64_t value : {image.holds, uint64_t{image.vault.has_value()}}) to.number(value);
    Blob bytes = to.finish();
    bytes.resize(vault_offset);
    const Blob record = image.vault ? image.vault->encode() : Blob();
    INVARIANT(record.size() <= most_vault_bytes);
    bytes.insert(bytes.end(), record.begin(), record.end());
    bytes.resize(vault_image_size);
    for (const uint64_t at : {size_t{0}, vault_image_size})
        TRY(file_->write(at, ConstBytes(bytes), Durability::forced));
    image_ = std::move(image);
    return {};
}

}  // namespace vmfs::flash
