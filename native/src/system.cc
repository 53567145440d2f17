// Namespaces, mounts, locks and scheduling.
#include <fcntl.h>
#include <linux/membarrier.h>
#include <sched.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <mutex>

#include "addon.h"

namespace {

// From linux/mount.h, which clashes with sys/mount.h in some glibc versions.
constexpr unsigned kCloseOnExec = 1;
constexpr unsigned kConfigCreate = 6;

thread_local FilePtr enteredNamespace;

Napi::Value runInNamespace(Args args) {
  // A pool thread that was started inside the namespace would stay there for good.
  static std::once_flag poolStarted;
  std::call_once(poolStarted, [&] { inBackground(args.Env(), [] { return Settle(nothing); }); });
  NamespaceScope scope(fileOf(args[0]));
  return objectOf(args[1]).As<Napi::Function>().Call({});
}

Napi::Value tryLock(Args args) {
  const int kind = args[1].ToBoolean() ? LOCK_EX : LOCK_SH;
  const int result = flock(fileOf(args[0])->fd, kind | LOCK_NB);
  if (result < 0 && errno != EWOULDBLOCK) check(result, "flock");
  return Napi::Boolean::New(args.Env(), result == 0);
}

Napi::Value mountBpffs(Args args) {
  check(mount("bpf", stringOf(args[0]).c_str(), "bpf", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=0700"), "mount");
  return args.Env().Undefined();
}

Napi::Value openAnonymousBpffs(Args args) {
  const FilePtr context = ownFile(syscall(SYS_fsopen, "bpf", kCloseOnExec), "fsopen");
  check(syscall(SYS_fsconfig, context->fd, kConfigCreate, nullptr, nullptr, 0), "fsconfig");
  return toDescriptor(args.Env(), ownFile(syscall(SYS_fsmount, context->fd, kCloseOnExec, 0), "fsmount"));
}

Napi::Value awaitGracePeriod(Args args) {
  return inBackground(args.Env(), [] {
    check(syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0), "membarrier");
    return Settle(nothing);
  });
}

Napi::Value setAffinity(Args args) {
  const Bytes mask = bytesOf(args[0]);
  check(syscall(SYS_sched_setaffinity, 0, mask.size, mask.data), "sched_setaffinity");
  return args.Env().Undefined();
}

Napi::Value getAffinity(Args args) {
  const Bytes mask = bytesOf(args[0]);
  return Napi::Number::New(args.Env(), check(syscall(SYS_sched_getaffinity, 0, mask.size, mask.data), "sched_getaffinity"));
}

}  // namespace

NamespaceScope::NamespaceScope(FilePtr target) : outer_(enteredNamespace) {
  if (!target) return;
  FilePtr home = ownFile(open("/proc/thread-self/ns/net", O_RDONLY | O_CLOEXEC), "open");
  check(setns(target->fd, CLONE_NEWNET), "setns");
  home_ = home;
  enteredNamespace = target;
}

NamespaceScope::~NamespaceScope() {
  enteredNamespace = outer_;
  // A thread left in the wrong namespace would go on to change the wrong interfaces.
  if (home_ && setns(home_->fd, CLONE_NEWNET) < 0) Napi::Error::Fatal("xdpchain", "can't return to the network namespace");
}

FilePtr NamespaceScope::current() { return enteredNamespace; }

void exportSystem(Napi::Env env, Napi::Object exports) {
  exports["pageSize"] = Napi::Number::New(env, sysconf(_SC_PAGESIZE));
  exportFunction(exports, "runInNamespace", runInNamespace);
  exportFunction(exports, "tryLock", tryLock);
  exportFunction(exports, "mountBpffs", mountBpffs);
  exportFunction(exports, "openAnonymousBpffs", openAnonymousBpffs);
  exportFunction(exports, "awaitGracePeriod", awaitGracePeriod);
  exportFunction(exports, "setAffinity", setAffinity);
  exportFunction(exports, "getAffinity", getAffinity);
}
