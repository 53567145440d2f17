// Compiles filter expressions with libpcap, which is opened on first use so that nothing else needs it.
#include <dlfcn.h>
#include <linux/filter.h>

#include <cerrno>
#include <mutex>

#include "addon.h"

namespace {

// libpcap's `struct bpf_program`. Its header is not needed to build.
struct PcapProgram {
  unsigned int length;
  sock_filter* instructions;
};

constexpr int kEthernet = 1;
constexpr int kSnapshotLength = 262144;

void* openLibrary() {
  // Debian keeps an old name for the same library.
  for (const char* name : {"libpcap.so.1", "libpcap.so.0.8", "libpcap.so"}) {
    if (void* library = dlopen(name, RTLD_NOW | RTLD_LOCAL)) return library;
  }
  throw Failure{"dlopen", ENOENT, dlerror()};
}

template <typename Function>
Function* libpcap(const char* name) {
  static void* const library = openLibrary();
  void* const symbol = dlsym(library, name);
  if (!symbol) throw Failure{"dlopen", ENOENT, dlerror()};
  return reinterpret_cast<Function*>(symbol);
}

// In the background, because host names are looked up and a long expression takes seconds to optimise.
Napi::Value pcapCompile(Args args) {
  return inBackground(args.Env(), [expression = stringOf(args[0])]() -> Settle {
    // libpcap looks up some names with calls that are not thread-safe.
    static std::mutex oneAtATime;
    const std::lock_guard lock(oneAtATime);
    const auto compile = libpcap<int(void*, PcapProgram*, const char*, int, uint32_t)>("pcap_compile");
    const auto message = libpcap<char*(void*)>("pcap_geterr");
    const auto freeCode = libpcap<void(PcapProgram*)>("pcap_freecode");
    const auto close = libpcap<void(void*)>("pcap_close");
    const std::unique_ptr<void, void (*)(void*)> handle(
        libpcap<void*(int, int)>("pcap_open_dead")(kEthernet, kSnapshotLength), close);
    if (!handle) throw Failure{"pcap_open_dead", ENOMEM};
    PcapProgram program{};
    if (compile(handle.get(), &program, expression.c_str(), 1, 0) != 0) {
      throw Failure{"pcap_compile", EINVAL, message(handle.get())};
    }
    const std::vector<sock_filter> code(program.instructions, program.instructions + program.length);
    freeCode(&program);
    return [code](Napi::Env env) { return Napi::Buffer<sock_filter>::Copy(env, code.data(), code.size()); };
  });
}

}  // namespace

void exportPcap(Napi::Env, Napi::Object exports) { exportFunction(exports, "pcapCompile", pcapCompile); }
