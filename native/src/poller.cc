// Tells JavaScript, through the event loop, when a descriptor can be read.
#include <uv.h>

#include "addon.h"

namespace {

// Lives until libuv has closed its handle, which is later than the Poller is closed.
struct Watch {
  uv_poll_t handle;
  FilePtr file;
  Napi::FunctionReference listener;
  napi_async_cleanup_hook_handle cleanup = nullptr;
  std::shared_ptr<Watch*> self;

  void close() {
    if (!*self) return;
    *self = nullptr;
    listener.Reset();
    uv_close(reinterpret_cast<uv_handle_t*>(&handle), [](uv_handle_t* closed) {
      auto* watch = static_cast<Watch*>(closed->data);
      napi_remove_async_cleanup_hook(watch->cleanup);
      delete watch;
    });
    file = nullptr;
  }
};

void onReadable(uv_poll_t* handle, int status, int) {
  auto* watch = static_cast<Watch*>(handle->data);
  // libuv stops on a socket error, such as a netlink overrun. The listener's read reports and clears it.
  if (status < 0) uv_poll_start(handle, UV_READABLE, onReadable);
  const Napi::Env env = watch->listener.Env();
  Napi::HandleScope scope(env);
  napi_value result;
  if (napi_make_callback(env, nullptr, env.Global(), watch->listener.Value(), 0, nullptr, &result) == napi_ok) return;
  if (napi_get_and_clear_last_exception(env, &result) == napi_ok && !Napi::Value(env, result).IsUndefined()) {
    napi_fatal_exception(env, result);
  }
}

class Poller : public Napi::ObjectWrap<Poller> {
 public:
  explicit Poller(Args args) : ObjectWrap(args) {
    guarded(args.Env(), [&] {
      auto watch = std::make_unique<Watch>();
      watch->file = duplicateFile(fileOf(args[0])->fd);
      watch->listener = Napi::Persistent(objectOf(args[1]).As<Napi::Function>());
      uv_loop_t* loop = nullptr;
      napi_get_uv_event_loop(args.Env(), &loop);
      if (const int error = uv_poll_init(loop, &watch->handle, watch->file->fd)) throw Failure{"uv_poll_init", -error};
      const auto closeAtExit = [](napi_async_cleanup_hook_handle, void* data) { static_cast<Watch*>(data)->close(); };
      napi_add_async_cleanup_hook(args.Env(), closeAtExit, watch.get(), &watch->cleanup);
      watch->handle.data = watch.get();
      watch_ = watch->self = std::make_shared<Watch*>(watch.get());
      watch.release();
      return args.Env().Undefined();
    });
  }

  void start(Args) {
    if (*watch_) uv_poll_start(&(*watch_)->handle, UV_READABLE, onReadable);
  }
  void stop(Args) {
    if (*watch_) uv_poll_stop(&(*watch_)->handle);
  }
  void close(Args) {
    if (*watch_) (*watch_)->close();
  }

 private:
  std::shared_ptr<Watch*> watch_;
};

}  // namespace

void exportPoller(Napi::Env env, Napi::Object exports) {
  exports["Poller"] = Poller::DefineClass(env, "Poller",
                                          {
                                              Poller::InstanceMethod<&Poller::start>("start"),
                                              Poller::InstanceMethod<&Poller::stop>("stop"),
                                              Poller::InstanceMethod<&Poller::close>("close"),
                                          });
}
