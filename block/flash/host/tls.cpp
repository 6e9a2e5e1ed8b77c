// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/host/tls.h"

#include <gnutls/crypto.h>
#include <gnutls/gnutls.h>
#include <sys/socket.h>

#include <array>

#include "base/text.h"

namespace vmfs::flash {
namespace {

constexpr size_t least_key_length = 32;
constexpr size_t socket_chunk = 128 * KiB;
constexpr const char* key_identity = "vmfs-flash";
constexpr const char* tls_priorities =
    "SECURE128:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM:+CHACHA20-POLY1305:"
    "+ECDHE-PSK";

Result<> tls_outcome(int returned, std::string_view what, Code code = Code::invalid) {
    if (returned < 0) return fail(code, "{}: {}", what, gnutls_strerror(returned));
    return {};
}

// One connection's proof of who it is.
class Credentials {
public:
    Credentials() = default;
    Credentials(const Credentials&) = delete;
    Credentials& operator=(const Credentials&) = delete;
    ~Credentials() {
        if (certificates_ != nullptr) gnutls_certificate_free_credentials(certificates_);
        if (client_key_ != nullptr) gnutls_psk_free_client_credentials(client_key_);
        if (server_key_ != nullptr) gnutls_psk_free_server_credentials(server_key_);
    }

    Result<> load(const TlsFiles& files) {
        if (files.key.empty() == files.certs.empty())
            return fail(Code::invalid, "links between hosts need either tls-key or tls-certs");
        return files.key.empty() ? load_certificates(files.certs) : load_key(files.key);
    }

    // `server_name` is null on the server, and must outlive the session.
    Result<> apply(gnutls_session_t session, const char* server_name) {
        gnutls_session_set_ptr(session, this);
        if (certificates_ != nullptr) {
            if (server_name == nullptr)
                gnutls_certificate_server_set_request(session, GNUTLS_CERT_REQUIRE);
            gnutls_session_set_verify_cert(session, server_name, 0);
            return tls_outcome(
                gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, certificates_), "TLS");
        }
        if (server_name == nullptr) {
            TRY(tls_outcome(gnutls_psk_allocate_server_credentials(&server_key_), "TLS"));
            gnutls_psk_set_server_credentials_function(server_key_, give_key);
            return tls_outcome(gnutls_credentials_set(session, GNUTLS_CRD_PSK, server_key_), "TLS");
        }
        const gnutls_datum_t key{key_.data(), static_cast<unsigned>(key_.size())};
        TRY(tls_outcome(gnutls_psk_allocate_client_credentials(&client_key_), "TLS"));
        TRY(tls_outcome(
            gnutls_psk_set_client_credentials(client_key_, key_identity, &key, GNUTLS_PSK_KEY_RAW),
            "TLS"));
        return tls_outcome(gnutls_credentials_set(session, GNUTLS_CRD_PSK, client_key_), "TLS");
    }

private:
    // The key is the hash of the file's text, less its white space.
    Result<> load_key(const std::string& path) {
        std::string text = TRY(read_text_file(path));
        std::erase_if(text, [](char each) { return each == ' ' || each == '\t' || each == '\n'; });
        if (text.size() < least_key_length) {
            return fail(Code::invalid,
                        "the key in {} has fewer than {} characters; make one with "
                        "'vmfsctl flash key'",
                        path, least_key_length);
        }
        return tls_outcome(
            gnutls_hash_fast(GNUTLS_DIG_SHA256, text.data(), text.size(), key_.data()), path);
    }

    Result<> load_certificates(const std::string& folder) {
        const std::string authority = folder + "/ca-cert.pem";
        TRY(tls_outcome(gnutls_certificate_allocate_credentials(&certificates_), "TLS"));
        const int count = gnutls_certificate_set_x509_trust_file(certificates_, authority.c_str(),
                                                                 GNUTLS_X509_FMT_PEM);
        TRY(tls_outcome(count == 0 ? GNUTLS_E_NO_CERTIFICATE_FOUND : count, authority));
        return tls_outcome(gnutls_certificate_set_x509_key_file(
                               certificates_, (folder + "/cert.pem").c_str(),
                               (folder + "/key.pem").c_str(), GNUTLS_X509_FMT_PEM),
                           fmt::format("cert.pem and key.pem in {}", folder));
    }

    static int give_key(gnutls_session_t session, const char* /*identity*/, gnutls_datum_t* key) {
        const auto& bytes = static_cast<Credentials*>(gnutls_session_get_ptr(session))->key_;
        *key = {static_cast<uint8_t*>(gnutls_malloc(bytes.size())),
                static_cast<unsigned>(bytes.size())};
        if (key->data == nullptr) return -1;
        std::memcpy(key->data, bytes.data(), bytes.size());
        return 0;
    }

    std::array<uint8_t, 32> key_{};
    gnutls_certificate_credentials_t certificates_ = nullptr;
    gnutls_psk_client_credentials_t client_key_ = nullptr;
    gnutls_psk_server_credentials_t server_key_ = nullptr;
};

// GnuTLS reads and writes buffers of ours, so that a system call moves many records.
class TlsStream final : public Stream {
public:
    TlsStream(Runtime& runtime, std::shared_ptr<Socket> socket, std::string server_name)
        : runtime_(runtime), socket_(std::move(socket)), server_name_(std::move(server_name)) {}
    TlsStream(const TlsStream&) = delete;
    TlsStream& operator=(const TlsStream&) = delete;
    ~TlsStream() override {
        socket_->shut_down();
        if (session_ != nullptr) gnutls_deinit(session_);
    }

    Result<> shake_hands(const TlsFiles& files, Duration patience) {
        TRY(set_up(files));
        const Instant until = runtime_.now() + patience;
        std::unique_lock lock(mutex_);
        while (true) {
            const int step = gnutls_handshake(session_);
            const bool has_failed = step < 0 && gnutls_error_is_fatal(step) != 0;
            if (has_failed) gnutls_alert_send_appropriate(session_, step);
            auto sent = send_output(lock, patience);
            if (has_failed) return refusal(step);
            if (step == 0 || !sent) return sent;
            if (step == GNUTLS_E_AGAIN) TRY(await_input(lock, until));
            if (runtime_.now() > until) return fail(Code::unreachable, "TLS took too long");
        }
    }

    Result<> send(ConstBytes head, ConstBytes body, Duration patience) override {
        std::unique_lock lock(mutex_);
        for (ConstBytes part : {head, body}) {
            while (!part.empty()) {
                const ssize_t taken = gnutls_record_send(session_, part.data(), part.size());
                if (taken < 0) return refusal(static_cast<int>(taken));
                part = part.subspan(taken);
                if (output_.size() >= socket_chunk) TRY(send_output(lock, patience));
            }
        }
        return send_output(lock, patience);
    }

    Result<> receive(Bytes bytes, Duration patience) override {
        std::unique_lock lock(mutex_);
        while (!bytes.empty()) {
            const ssize_t got = gnutls_record_recv(session_, bytes.data(), bytes.size());
            if (got > 0) {
                bytes = bytes.subspan(got);
            } else if (got == 0 || gnutls_error_is_fatal(static_cast<int>(got)) != 0) {
                return refusal(static_cast<int>(got));
            } else if (unread_.empty()) {
                TRY(await_input(lock, runtime_.now() + patience));
            }
        }
        return {};
    }

    void shut_down() override { socket_->shut_down(); }

private:
    Result<> set_up(const TlsFiles& files) {
        const bool is_server = server_name_.empty();
        TRY(credentials_.load(files));
        TRY(tls_outcome(gnutls_init(&session_, (is_server ? GNUTLS_SERVER : GNUTLS_CLIENT) |
                                                   GNUTLS_NONBLOCK | GNUTLS_NO_TICKETS),
                        "TLS"));
        TRY(tls_outcome(gnutls_priority_set_direct(session_, tls_priorities, nullptr), "TLS"));
        gnutls_handshake_set_timeout(session_, 0);
        gnutls_transport_set_ptr(session_, this);
        gnutls_transport_set_push_function(session_, [](void* self, const void* data, size_t size) {
            Blob& output = static_cast<TlsStream*>(self)->output_;
            const auto* bytes = static_cast<const uint8_t*>(data);
            output.insert(output.end(), bytes, bytes + size);
            return static_cast<ssize_t>(size);
        });
        gnutls_transport_set_pull_function(session_, [](void* self, void* data, size_t size) {
            return static_cast<TlsStream*>(self)->pull(data, size);
        });
        return credentials_.apply(session_, is_server ? nullptr : server_name_.c_str());
    }

    ssize_t pull(void* data, size_t size) {
        if (unread_.empty()) {
            const ssize_t got = recv(socket_->fd(), input_.data(), input_.size(), 0);
            if (got < 0) gnutls_transport_set_errno(session_, errno);
            if (got <= 0) return got;
            unread_ = input_.bytes(0, got);
        }
        size = std::min(size, unread_.size());
        std::memcpy(data, unread_.data(), size);
        unread_ = unread_.subspan(size);
        return static_cast<ssize_t>(size);
    }

    Result<> await_input(std::unique_lock<std::mutex>& lock, Instant until) {
        lock.unlock();
        const bool has_come = socket_->await_input(until);
        lock.lock();
        if (has_come) return {};
        return fail(Code::unreachable, "{}",
                    runtime_.now() < until ? "the connection was closed" : "no answer in time");
    }

    // A full socket is rare, and is polled: a watch would also fire for input.
    Result<> send_output(std::unique_lock<std::mutex>& lock, Duration patience) {
        Instant moved = runtime_.now();
        for (size_t sent = 0; sent < output_.size();) {
            const ssize_t taken =
                ::send(socket_->fd(), &output_[sent], output_.size() - sent, MSG_NOSIGNAL);
            if (taken > 0) {
                sent += taken;
                moved = runtime_.now();
                continue;
            }
            if (errno != EAGAIN) return fail(Code::unreachable, "the connection was closed");
            const Duration stuck = runtime_.now() - moved;
            if (stuck > patience) return fail(Code::unreachable, "it takes no data");
            lock.unlock();
            runtime_.sleep(100us + stuck / 4);
            lock.lock();
        }
        output_.clear();
        return {};
    }

    Failure refusal(int error) const {
        if (error == 0 || error == GNUTLS_E_PREMATURE_TERMINATION || error == GNUTLS_E_PULL_ERROR)
            return fail(Code::unreachable, "the connection was closed");
        return fail(Code::denied, "TLS failed; do both hosts have the same key or authority? ({})",
                    error == GNUTLS_E_FATAL_ALERT_RECEIVED
                        ? gnutls_alert_get_name(gnutls_alert_get(session_))
                        : gnutls_strerror(error));
    }

    Runtime& runtime_;
    const std::shared_ptr<Socket> socket_;
    const std::string server_name_;  // empty on the server
    Credentials credentials_;

    std::mutex mutex_;  // guards the rest
    gnutls_session_t session_ = nullptr;
    const Buffer input_ = Buffer::uninitialized(socket_chunk);
    ConstBytes unread_;
    Blob output_;
};

}  // namespace

Result<> TlsNetwork::check() const {
    return Credentials().load(files_);
}

Result<std::shared_ptr<Stream>> TlsNetwork::connect(const std::string& address, Duration patience) {
    TRY(check());
    auto stream = std::make_shared<TlsStream>(
        runtime_, TRY(Socket::connect(runtime_, address, runtime_.now() + patience)),
        TRY(split_address(address)).host);
    TRY(stream->shake_hands(files_, patience));
    return stream;
}

Result<std::shared_ptr<Stream>> TlsNetwork::accept(const std::shared_ptr<Socket>& socket,
                                                   Duration patience) {
    auto stream = std::make_shared<TlsStream>(runtime_, socket, "");
    TRY(stream->shake_hands(files_, patience));
    return stream;
}

}  // namespace vmfs::flash
