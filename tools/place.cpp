// SPDX-License-Identifier: GPL-2.0-or-later
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>

#include "base/local_file.h"
#include "base/machine.h"
#include "places.h"

namespace vmfs::tool {
namespace {

namespace fs = std::filesystem;

Result<> system_call(int returned, const std::string& what) {
    if (returned < 0) return fail_errno(errno, what);
    return {};
}

int64_t nanoseconds(const timespec& time) {
    return time.tv_sec * 1'000'000'000 + time.tv_nsec;
}

template <typename Store>
std::shared_ptr<Store> keeping(const std::shared_ptr<Datastore>& datastore,
                               std::unique_ptr<Store> file) {
    return {file.release(), [datastore](Store* owned) { delete owned; }};
}

Result<> sync_directory(const std::string& path) {
    const int fd = open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0) return {};  // a directory may be writable and not readable
    auto synced = system_call(fsync(fd) < 0 && errno != EINVAL ? -1 : 0, "cannot flush " + path);
    close(fd);
    return synced;
}

}  // namespace

std::string Place::text() const {
    return datastore_ ? join_url(lun_, path_) : path_;
}

std::string Place::name() const {
    return fs::path(path_.substr(0, path_.find_last_not_of('/') + 1)).filename();
}

Place Place::parent() const {
    Place above = *this;
    above.path_ = fs::path(path_.substr(0, std::max<size_t>(path_.find_last_not_of('/') + 1, 1)))
                      .parent_path();
    if (above.path_.empty()) above.path_ = ".";
    return above;
}

Place Place::child(const std::string& relative) const {
    Place below = *this;
    below.path_ += (path_.ends_with('/') ? "" : "/") + relative;
    return below;
}

Result<EntryStatus> Place::stat() const {
    if (datastore_) return datastore_->stat(path_);
    struct stat found {};
    TRY(system_call(::stat(path_.c_str(), &found), path_));
    using Kind = EntryStatus::Kind;
    const bool is_file = S_ISREG(found.st_mode) || S_ISBLK(found.st_mode);
    return EntryStatus{name(),
                       is_file                  ? Kind::file
                       : S_ISDIR(found.st_mode) ? Kind::directory
                                                : Kind::other,
                       static_cast<uint64_t>(found.st_size),
                       static_cast<uint64_t>(found.st_blocks) * 512,
                       {found.st_uid, found.st_gid, found.st_mode & 07777},
                       nanoseconds(found.st_mtim),
                       nanoseconds(found.st_ctim)};
}

Result<std::vector<EntryStatus>> Place::list() const {
    if (datastore_) return datastore_->list(path_);
    std::vector<EntryStatus> entries;
    std::error_code error;
    for (fs::directory_iterator entry(path_, error); !error && entry != fs::directory_iterator();
         entry.increment(error)) {
        const std::string name = entry->path().filename();
        const auto status = child(name).stat();
        entries.push_back(status ? *status
                                 : EntryStatus{.name = name, .damage = status.error().message});
        // Followed, it could lead a walk round in circles.
        std::error_code unknown;
        if (entries.back().kind == EntryStatus::Kind::directory && entry->is_symlink(unknown))
            entries.back().kind = EntryStatus::Kind::link;
    }
    if (error) return fail_errno(error.value(), path_);
    std::ranges::sort(entries, {}, &EntryStatus::name);
    return entries;
}

Result<std::shared_ptr<ByteStore>> Place::open_for_reading() const {
    if (!datastore_) return TRY(LocalFile::open(*runtime_, path_, LocalFile::Mode::read));
    return keeping(datastore_, TRY(datastore_->open_for_reading(path_)));
}

Result<std::shared_ptr<ByteStore>> Place::open_for_writing() const {
    if (!datastore_) return TRY(LocalFile::open(*runtime_, path_, LocalFile::Mode::write));
    Volume* volume = TRY(datastore_->writable(path_));
    return keeping(datastore_,
                   TRY(volume->open_file(TRY(VolumePath::parse(path_)), LockMode::exclusive)));
}

Result<NewFile> Place::create_local(const NewFileOptions& options) const {
    struct stat old {};
    if (lstat(path_.c_str(), &old) == 0) {
        if (options.if_exists == IfExists::fail)
            return fail(Code::exists, "{} already exists", path_);
        if (!S_ISREG(old.st_mode))
            return fail(Code::invalid, "{} is not a plain file, so it is not replaced", path_);
    }
    const Place draft = parent().child(fmt::format(".vmfsctl-{:016x}", runtime_->random()));
    const int fd = open(draft.path_.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, options.mode);
    TRY(system_call(fd, "cannot create " + path_));
    const std::shared_ptr<LocalFile> file(new LocalFile(*runtime_, path_, fd),
                                          [draft](LocalFile* owned) {
                                              unlink(draft.path_.c_str());
                                              delete owned;
                                          });
    TRY(file->resize(options.size));
    return NewFile{file, [file, draft, place = *this, if_exists = options.if_exists]() -> Result<> {
                       TRY(file->flush());
                       return draft.rename(place, if_exists);
                   }};
}

Result<NewFile> Place::create(const NewFileOptions& options) const {
    if (!datastore_) return create_local(options);
    Volume* volume = TRY(datastore_->writable(path_));
    const VolumePath path = TRY(VolumePath::parse(path_));
    const auto file = keeping(
        datastore_, TRY(volume->create_file(path, own_ownership(options.mode), options.if_exists)));

    // Zeroing goes in steps, so that it can be followed and stopped.
    const uint64_t step = options.provision == Provision::zeroed ? 256 * MiB : largest_file;
    if (options.provision == Provision::zeroed && options.size > step &&
        options.size <= largest_file && options.size > TRY(volume->space()).free_bytes) {
        TRY(file->resize(options.size, Provision::thick));  // for its refusal
        TRY(file->resize(0));
    }
    uint64_t size = 0;
    do {
        size = options.size > largest_file ? options.size : std::min(options.size, size + step);
        TRY(file->resize(size, options.provision));
        if (options.progress) TRY(options.progress(size));
    } while (size < options.size);
    return NewFile{
        file, [file, path, if_exists = options.if_exists] { return file->link(path, if_exists); }};
}

Result<> Place::make_directory(bool parents) const {
    if (datastore_) {
        Volume* volume = TRY(datastore_->writable(path_));
        return volume->make_directory(TRY(VolumePath::parse(path_)), own_ownership(0777), parents);
    }
    if (!parents) return system_call(mkdir(path_.c_str(), 0777), "cannot make " + path_);
    std::error_code error;
    fs::create_directories(path_, error);
    if (error) return fail_errno(error.value(), "cannot make " + path_);
    return {};
}

Result<> Place::remove() const {
    if (!datastore_) return system_call(std::remove(path_.c_str()), "cannot remove " + path_);
    return TRY(datastore_->writable(path_))->remove(TRY(VolumePath::parse(path_)));
}

Result<> Place::rename(const Place& to, IfExists if_exists) const {
    INVARIANT(datastore_ == to.datastore_);
    if (datastore_) {
        return TRY(datastore_->writable(path_))
            ->rename(TRY(VolumePath::parse(path_)), TRY(VolumePath::parse(to.path_)), if_exists);
    }
    const unsigned flags = if_exists == IfExists::fail ? RENAME_NOREPLACE : 0;
    int renamed = renameat2(AT_FDCWD, path_.c_str(), AT_FDCWD, to.path_.c_str(), flags);
    // NFS, for one, has no such flag.
    if (renamed < 0 && errno == EINVAL && !to.stat())
        renamed = std::rename(path_.c_str(), to.path_.c_str());
    TRY(system_call(renamed, "cannot rename to " + to.path_));
    return sync_directory(to.parent().path_);
}

}  // namespace vmfs::tool
