// What every part of the addon shares: argument access, errors, descriptors and background work.
#pragma once

#include <napi.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

using Args = const Napi::CallbackInfo&;

// A failed call. It holds no JavaScript value, so worker threads may throw it.
struct Failure {
  std::string operation;
  int error;
  std::string log = "";
};

Napi::Error toError(Napi::Env env, const Failure& failure);

// Returns `result`, or throws errno if it is negative. libbpf 1.x sets errno as system calls do.
long check(long result, const char* operation);

// Runs `body`, and throws a Failure on as a JavaScript error.
Napi::Value guarded(Napi::Env env, const std::function<Napi::Value()>& body);

void exportFunction(Napi::Object exports, const char* name, Napi::Value (*function)(Args));

struct Bytes {
  uint8_t* data = nullptr;
  size_t size = 0;
};

Bytes bytesOf(Napi::Value value);
Bytes bytesOf(Napi::Value value, size_t expectedSize, const char* what);
Bytes optionalBytesOf(Napi::Value value);
std::vector<uint8_t> copyOf(Napi::Value value);
uint32_t uintOf(Napi::Value value);
uint32_t uintOr(Napi::Value value, uint32_t fallback);
std::string stringOf(Napi::Value value);
Napi::Object objectOf(Napi::Value value);

struct MapSizes {
  size_t key = 0;
  size_t value = 0;
};

// Background work shares the file, so closing its Descriptor can't hand the number to someone else meanwhile.
struct File {
  explicit File(int number) : fd(number) {}
  File(const File&) = delete;
  ~File();
  const int fd;
  MapSizes mapSizes;
};
using FilePtr = std::shared_ptr<File>;

FilePtr ownFile(long fd, const char* operation);
FilePtr duplicateFile(int fd);
FilePtr fileOf(Napi::Value descriptor);
FilePtr optionalFileOf(Napi::Value descriptor);
Napi::Value toDescriptor(Napi::Env env, FilePtr file);

// Puts the calling thread in a network namespace while it lives. Null leaves the thread where it is.
class NamespaceScope {
 public:
  explicit NamespaceScope(FilePtr target);
  ~NamespaceScope();
  static FilePtr current();

 private:
  FilePtr home_;
  FilePtr outer_;
};

// Runs `work` on the thread pool, in the caller's network namespace. What it returns makes the promise's value.
using Settle = std::function<Napi::Value(Napi::Env)>;
Napi::Value inBackground(Napi::Env env, std::function<Settle()> work);
Napi::Value nothing(Napi::Env env);

// Collects what libbpf says on this thread while it lives: warnings, verifier logs and netlink's explanations.
class LibbpfLog {
 public:
  LibbpfLog();
  ~LibbpfLog();
  long check(long result, const char* operation) const;
  std::string text;
};

void exportDescriptors(Napi::Env env, Napi::Object exports);
void exportSystem(Napi::Env env, Napi::Object exports);
void exportSockets(Napi::Env env, Napi::Object exports);
void exportPoller(Napi::Env env, Napi::Object exports);
void exportMaps(Napi::Env env, Napi::Object exports);
void exportRing(Napi::Env env, Napi::Object exports);
void exportPrograms(Napi::Env env, Napi::Object exports);
void exportAttachments(Napi::Env env, Napi::Object exports);
void exportObjects(Napi::Env env, Napi::Object exports);
void exportPcap(Napi::Env env, Napi::Object exports);
