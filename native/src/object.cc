// libbpf's ELF objects. Programs and maps are addressed by index, because reusing a map renames it.
#include <bpf/btf.h>
#include <bpf/libbpf.h>

#include <cerrno>

#include "addon.h"

namespace {

struct Opened {
  ~Opened() { bpf_object__close(object); }
  // libbpf reads from these until the object is loaded.
  std::vector<uint8_t> elf;
  std::vector<FilePtr> targets;
  bpf_object* object = nullptr;
};

class Object : public Napi::ObjectWrap<Object> {
 public:
  explicit Object(Args args) : ObjectWrap(args), opened_(std::make_shared<Opened>()) {
    guarded(args.Env(), [&] {
      const LibbpfLog log;
      const std::string name = stringOf(args[1]);
      const std::string pinRoot = args[2].IsUndefined() ? "" : stringOf(args[2]);
      bpf_object_open_opts options{};
      options.sz = sizeof options;
      options.object_name = name.c_str();
      options.pin_root_path = pinRoot.empty() ? nullptr : pinRoot.c_str();
      opened_->elf = copyOf(args[0]);
      opened_->object = bpf_object__open_mem(opened_->elf.data(), opened_->elf.size(), &options);
      log.check(opened_->object ? 0 : -errno, "bpf_object__open");
      return args.Env().Undefined();
    });
  }

  Napi::Value programs(Args args) {
    auto list = Napi::Array::New(args.Env());
    bpf_program* program;
    bpf_object__for_each_program(program, object()) {
      auto entry = Napi::Object::New(args.Env());
      entry["name"] = bpf_program__name(program);
      entry["section"] = bpf_program__section_name(program);
      entry["type"] = static_cast<uint32_t>(bpf_program__type(program));
      entry["expectedAttachType"] = static_cast<uint32_t>(bpf_program__expected_attach_type(program));
      entry["instructionCount"] = bpf_program__insn_cnt(program);
      list[list.Length()] = entry;
    }
    return list;
  }

  Napi::Value maps(Args args) {
    auto list = Napi::Array::New(args.Env());
    bpf_map* map;
    bpf_object__for_each_map(map, object()) {
      auto entry = Napi::Object::New(args.Env());
      entry["name"] = bpf_map__name(map);
      entry["type"] = static_cast<uint32_t>(bpf_map__type(map));
      entry["keySize"] = bpf_map__key_size(map);
      entry["valueSize"] = bpf_map__value_size(map);
      entry["maxEntries"] = bpf_map__max_entries(map);
      entry["flags"] = bpf_map__map_flags(map);
      entry["keyTypeId"] = bpf_map__btf_key_type_id(map);
      entry["valueTypeId"] = bpf_map__btf_value_type_id(map);
      entry["internal"] = bpf_map__is_internal(map);
      entry["pinnedByName"] = bpf_map__pin_path(map) != nullptr;
      entry["fd"] = bpf_map__fd(map);
      list[list.Length()] = entry;
    }
    return list;
  }

  Napi::Value btf(Args args) {
    const struct btf* types = bpf_object__btf(object());
    uint32_t size = 0;
    const auto* bytes = types ? static_cast<const uint8_t*>(btf__raw_data(types, &size)) : nullptr;
    return bytes ? Napi::Buffer<uint8_t>::Copy(args.Env(), bytes, size) : args.Env().Null();
  }

  Napi::Value initialValue(Args args) {
    size_t size = 0;
    const auto* bytes = static_cast<const uint8_t*>(bpf_map__initial_value(mapAt(args[0]), &size));
    return bytes ? Napi::Buffer<uint8_t>::Copy(args.Env(), bytes, size) : args.Env().Null();
  }

  Napi::Value configureProgram(Args args) {
    return guarded(args.Env(), [&] {
      const LibbpfLog log;
      bpf_program* program = programAt(args[0]);
      log.check(bpf_program__set_autoload(program, !args[1].IsNull()), "bpf_program__set_autoload");
      if (args[1].IsNull()) return args.Env().Undefined();
      const Napi::Object settings = objectOf(args[1]);
      const auto type = static_cast<bpf_prog_type>(uintOf(settings["type"]));
      if (type != bpf_program__type(program)) bpf_program__set_type(program, type);
      bpf_program__set_expected_attach_type(program, static_cast<bpf_attach_type>(uintOf(settings["expectedAttachType"])));
      bpf_program__set_flags(program, bpf_program__flags(program) | uintOr(settings["flags"], 0));
      bpf_program__set_ifindex(program, uintOr(settings["ifindex"], 0));
      bpf_program__set_log_level(program, uintOr(settings["logLevel"], 0));
      if (const FilePtr target = optionalFileOf(settings["target"])) {
        opened_->targets.push_back(target);
        const std::string function = stringOf(settings["targetFunction"]);
        log.check(bpf_program__set_attach_target(program, target->fd, function.c_str()), "bpf_program__set_attach_target");
      }
      return args.Env().Undefined();
    });
  }

  Napi::Value configureMap(Args args) {
    return guarded(args.Env(), [&] {
      const LibbpfLog log;
      bpf_map* map = mapAt(args[0]);
      const Napi::Object settings = objectOf(args[1]);
      const uint32_t entries = uintOr(settings["maxEntries"], bpf_map__max_entries(map));
      if (entries != bpf_map__max_entries(map)) log.check(bpf_map__set_max_entries(map, entries), "bpf_map__set_max_entries");
      log.check(bpf_map__set_ifindex(map, uintOr(settings["ifindex"], 0)), "bpf_map__set_ifindex");
      if (!settings.Get("pinned").ToBoolean()) log.check(bpf_map__set_pin_path(map, nullptr), "bpf_map__set_pin_path");
      if (const Bytes value = optionalBytesOf(settings["initialValue"]); value.size) {
        log.check(bpf_map__set_initial_value(map, value.data, value.size), "bpf_map__set_initial_value");
      }
      if (const FilePtr reused = optionalFileOf(settings["reuse"])) {
        log.check(bpf_map__reuse_fd(map, reused->fd), "bpf_map__reuse_fd");
      }
      return args.Env().Undefined();
    });
  }

  // The object belongs to the worker thread until the promise settles; a failed one is closed.
  Napi::Value load(Args args) {
    object();
    auto home = slot_;
    return inBackground(args.Env(), [home, opened = std::move(opened_)] {
      const LibbpfLog log;
      log.check(bpf_object__load(opened->object), "bpf_object__load");
      return Settle([home, opened, text = log.text](Napi::Env env) {
        *home = opened;
        return Napi::String::New(env, text);
      });
    });
  }

  Napi::Value programFd(Args args) { return Napi::Number::New(args.Env(), bpf_program__fd(programAt(args[0]))); }

  Napi::Value instructions(Args args) {
    const bpf_program* program = programAt(args[0]);
    const auto* bytes = reinterpret_cast<const uint8_t*>(bpf_program__insns(program));
    return Napi::Buffer<uint8_t>::Copy(args.Env(), bytes, bpf_program__insn_cnt(program) * sizeof(bpf_insn));
  }

  void close(Args) {
    opened_ = nullptr;
    slot_ = std::make_shared<std::shared_ptr<Opened>>();
  }

 private:
  bpf_object* object() {
    const std::shared_ptr<Opened>& opened = opened_ ? opened_ : *slot_;
    if (!opened) throw Napi::Error::New(Env(), "this object is closed or still loading");
    return opened->object;
  }

  template <typename Item>
  Item* itemAt(Item* (*next)(const bpf_object*, Item*), Napi::Value index) {
    Item* item = next(object(), nullptr);
    for (uint32_t left = uintOf(index); item && left > 0; left--) item = next(object(), item);
    if (!item) throw Napi::RangeError::New(Env(), "no such index");
    return item;
  }

  bpf_program* programAt(Napi::Value index) { return itemAt<bpf_program>(bpf_object__next_program, index); }

  bpf_map* mapAt(Napi::Value index) {
    return itemAt<bpf_map>([](const bpf_object* object, bpf_map* map) { return bpf_object__next_map(object, map); }, index);
  }

  std::shared_ptr<Opened> opened_;
  // Where the worker thread hands the object back.
  std::shared_ptr<std::shared_ptr<Opened>> slot_ = std::make_shared<std::shared_ptr<Opened>>();
};

}  // namespace

void exportObjects(Napi::Env env, Napi::Object exports) {
  exports["ElfObject"] = Object::DefineClass(env, "ElfObject",
                                             {
                                                 Object::InstanceMethod<&Object::programs>("programs"),
                                                 Object::InstanceMethod<&Object::maps>("maps"),
                                                 Object::InstanceMethod<&Object::btf>("btf"),
                                                 Object::InstanceMethod<&Object::initialValue>("initialValue"),
                                                 Object::InstanceMethod<&Object::configureProgram>("configureProgram"),
                                                 Object::InstanceMethod<&Object::configureMap>("configureMap"),
                                                 Object::InstanceMethod<&Object::load>("load"),
                                                 Object::InstanceMethod<&Object::programFd>("programFd"),
                                                 Object::InstanceMethod<&Object::instructions>("instructions"),
                                                 Object::InstanceMethod<&Object::close>("close"),
                                             });
}
