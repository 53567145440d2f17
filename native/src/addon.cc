#include "addon.h"

#include <bpf/libbpf.h>

#include <cerrno>
#include <cstdarg>
#include <cstring>

namespace {

// The kernel's own ENOTSUPP leaks out of bpf(2), and libc has no name for it.
constexpr int kKernelNotSupported = 524;

thread_local LibbpfLog* activeLog = nullptr;

int collectLibbpfMessage(libbpf_print_level level, const char* format, va_list arguments) {
  // The verifier's log of an accepted program comes at debug level.
  if (!activeLog || (level == LIBBPF_DEBUG && !strstr(format, "PROG LOAD LOG"))) return 0;
  char* message = nullptr;
  const int length = vasprintf(&message, format, arguments);
  if (length < 0) return 0;
  activeLog->text.append(message, length);
  free(message);
  return length;
}

class Background : public Napi::AsyncWorker {
 public:
  Background(Napi::Env env, std::function<Settle()> work)
      : AsyncWorker(env, "xdpchain"), deferred(env), work_(std::move(work)), namespace_(NamespaceScope::current()) {}

  Napi::Promise::Deferred deferred;

 private:
  void Execute() override {
    try {
      NamespaceScope scope(namespace_);
      settle_ = work_();
    } catch (const Failure& failure) {
      failure_ = failure;
    }
  }

  void OnOK() override {
    // Before the caller goes on, so that its close() really closes.
    work_ = nullptr;
    namespace_ = nullptr;
    if (!settle_) return deferred.Reject(toError(Env(), failure_).Value());
    deferred.Resolve(settle_(Env()));
    settle_ = nullptr;
  }

  void OnError(const Napi::Error& error) override { deferred.Reject(error.Value()); }

  std::function<Settle()> work_;
  FilePtr namespace_;
  Settle settle_;
  Failure failure_{"", 0};
};

Napi::Object initialise(Napi::Env env, Napi::Object exports) {
  libbpf_set_print(collectLibbpfMessage);
  exports["libbpfVersion"] = libbpf_version_string();
  exportDescriptors(env, exports);
  exportSystem(env, exports);
  exportSockets(env, exports);
  exportPoller(env, exports);
  exportMaps(env, exports);
  exportRing(env, exports);
  exportPrograms(env, exports);
  exportAttachments(env, exports);
  exportObjects(env, exports);
  exportPcap(env, exports);
  return exports;
}

}  // namespace

Napi::Error toError(Napi::Env env, const Failure& failure) {
  char text[128] = "Operation not supported by this kernel";
  const bool isKernelOnly = failure.error == kKernelNotSupported;
  if (!isKernelOnly) libbpf_strerror(failure.error, text, sizeof text);
  const char* name = isKernelOnly ? "ENOTSUPP" : strerrorname_np(failure.error);
  const std::string code = name ? name : "ELIBBPF";
  auto error = Napi::Error::New(env, failure.operation + ": " + text + " (" + code + ")");
  error.Set("code", code);
  error.Set("errno", static_cast<double>(failure.error));
  error.Set("syscall", failure.operation);
  // Not enumerable, because it may be megabytes long.
  error.Value().DefineProperty(Napi::PropertyDescriptor::Value("log", Napi::String::New(env, failure.log)));
  return error;
}

long check(long result, const char* operation) {
  const int error = errno;
  if (result < 0) throw Failure{operation, error};
  return result;
}

Napi::Value guarded(Napi::Env env, const std::function<Napi::Value()>& body) {
  try {
    return body();
  } catch (const Failure& failure) {
    throw toError(env, failure);
  }
}

void exportFunction(Napi::Object exports, const char* name, Napi::Value (*function)(Args)) {
  auto call = [function](Args args) { return guarded(args.Env(), [&] { return function(args); }); };
  exports[name] = Napi::Function::New(exports.Env(), call, name);
}

Bytes bytesOf(Napi::Value value) {
  if (!value.IsTypedArray() || value.As<Napi::TypedArray>().TypedArrayType() != napi_uint8_array) {
    throw Napi::TypeError::New(value.Env(), "expected a Uint8Array");
  }
  auto array = value.As<Napi::Uint8Array>();
  return {array.Data(), array.ByteLength()};
}

Bytes bytesOf(Napi::Value value, size_t expectedSize, const char* what) {
  const Bytes bytes = bytesOf(value);
  if (bytes.size == expectedSize) return bytes;
  throw Napi::RangeError::New(value.Env(), std::string(what) + " must be " + std::to_string(expectedSize) +
                                               " bytes long, not " + std::to_string(bytes.size));
}

Bytes optionalBytesOf(Napi::Value value) { return value.IsUndefined() || value.IsNull() ? Bytes{} : bytesOf(value); }

std::vector<uint8_t> copyOf(Napi::Value value) {
  const Bytes bytes = optionalBytesOf(value);
  return {bytes.data, bytes.data + bytes.size};
}

uint32_t uintOf(Napi::Value value) {
  if (!value.IsNumber()) throw Napi::TypeError::New(value.Env(), "expected a number");
  const double number = value.As<Napi::Number>().DoubleValue();
  if (number >= 0 && number <= UINT32_MAX && number == static_cast<uint32_t>(number)) return number;
  throw Napi::RangeError::New(value.Env(), "expected a whole number from 0 to 4294967295");
}

uint32_t uintOr(Napi::Value value, uint32_t fallback) { return value.IsUndefined() ? fallback : uintOf(value); }

std::string stringOf(Napi::Value value) {
  if (!value.IsString()) throw Napi::TypeError::New(value.Env(), "expected a string");
  std::string text = value.As<Napi::String>();
  if (text.find('\0') != std::string::npos) throw Napi::TypeError::New(value.Env(), "a name can't hold a NUL");
  return text;
}

Napi::Object objectOf(Napi::Value value) {
  if (!value.IsObject()) throw Napi::TypeError::New(value.Env(), "expected an object");
  return value.As<Napi::Object>();
}

Napi::Value inBackground(Napi::Env env, std::function<Settle()> work) {
  auto* worker = new Background(env, std::move(work));
  worker->Queue();
  return worker->deferred.Promise();
}

Napi::Value nothing(Napi::Env env) { return env.Undefined(); }

LibbpfLog::LibbpfLog() { activeLog = this; }
LibbpfLog::~LibbpfLog() { activeLog = nullptr; }

long LibbpfLog::check(long result, const char* operation) const {
  if (result < 0) throw Failure{operation, static_cast<int>(-result), text};
  return result;
}

NODE_API_MODULE(xdpchain, initialise)
