#include <fcntl.h>
#include <unistd.h>

#include "addon.h"

namespace {

constexpr napi_type_tag kDescriptorTag = {0x786470636861696e, 0x6465736372697074};

// Garbage collection and the end of a worker thread close what close() didn't.
class Descriptor : public Napi::ObjectWrap<Descriptor> {
 public:
  explicit Descriptor(Args args) : ObjectWrap(args) { args.This().As<Napi::Object>().TypeTag(&kDescriptorTag); }

  Napi::Value number(Args args) { return Napi::Number::New(args.Env(), fileOf(args.This())->fd); }
  Napi::Value closed(Args args) { return Napi::Boolean::New(args.Env(), !file); }
  void close(Args) { file = nullptr; }

  FilePtr file;
};

Napi::Value duplicate(Args args) { return toDescriptor(args.Env(), duplicateFile(uintOf(args[0]))); }

Napi::Value openReadOnly(Args args) {
  return toDescriptor(args.Env(), ownFile(open(stringOf(args[0]).c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK), "open"));
}

}  // namespace

File::~File() { close(fd); }

FilePtr ownFile(long fd, const char* operation) { return std::make_shared<File>(check(fd, operation)); }

// Never below 3: bpf(2) reads descriptor 0 as "none".
FilePtr duplicateFile(int fd) { return ownFile(fcntl(fd, F_DUPFD_CLOEXEC, 3), "dup"); }

FilePtr fileOf(Napi::Value descriptor) {
  const Napi::Object object = objectOf(descriptor);
  if (!object.CheckTypeTag(&kDescriptorTag)) throw Napi::TypeError::New(descriptor.Env(), "expected a Descriptor");
  const FilePtr file = Descriptor::Unwrap(object)->file;
  if (!file) throw Napi::Error::New(descriptor.Env(), "this handle has been closed");
  return file;
}

FilePtr optionalFileOf(Napi::Value descriptor) {
  return descriptor.IsUndefined() || descriptor.IsNull() ? nullptr : fileOf(descriptor);
}

Napi::Value toDescriptor(Napi::Env env, FilePtr file) {
  const Napi::Object object = env.GetInstanceData<Napi::FunctionReference>()->New({});
  Descriptor::Unwrap(object)->file = std::move(file);
  return object;
}

void exportDescriptors(Napi::Env env, Napi::Object exports) {
  const Napi::Function constructor = Descriptor::DefineClass(env, "Descriptor",
                                                             {
                                                                 Descriptor::InstanceAccessor<&Descriptor::number>("fd"),
                                                                 Descriptor::InstanceAccessor<&Descriptor::closed>("closed"),
                                                                 Descriptor::InstanceMethod<&Descriptor::close>("close"),
                                                             });
  env.SetInstanceData(new Napi::FunctionReference(Napi::Persistent(constructor)));
  exportFunction(exports, "duplicate", duplicate);
  exportFunction(exports, "openReadOnly", openReadOnly);
}
