#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <sys/mman.h>

#include <algorithm>
#include <cerrno>

#include "addon.h"

namespace {

bpf_map_info infoOf(const FilePtr& map) {
  bpf_map_info info{};
  uint32_t size = sizeof info;
  check(bpf_obj_get_info_by_fd(map->fd, &info, &size), "BPF_OBJ_GET_INFO_BY_FD");
  return info;
}

bool isPerCpu(uint32_t type) {
  return type == BPF_MAP_TYPE_PERCPU_HASH || type == BPF_MAP_TYPE_PERCPU_ARRAY || type == BPF_MAP_TYPE_LRU_PERCPU_HASH ||
         type == BPF_MAP_TYPE_PERCPU_CGROUP_STORAGE;
}

// The kernel reads and writes as many bytes as the map says, so every buffer is checked against that.
MapSizes sizesOf(const FilePtr& map) {
  if (map->mapSizes.value == 0) {
    const bpf_map_info info = infoOf(map);
    const size_t padded = (size_t{info.value_size} + 7) & ~size_t{7};
    const size_t value = isPerCpu(info.type) ? padded * check(libbpf_num_possible_cpus(), "possible CPUs") : info.value_size;
    map->mapSizes = {info.key_size, value};
  }
  return map->mapSizes;
}

uint8_t* keyOf(const FilePtr& map, Napi::Value value) {
  const Bytes key = bytesOf(value, sizesOf(map).key, "the key");
  return key.size ? key.data : nullptr;
}

uint8_t* valueOf(const FilePtr& map, Napi::Value value) { return bytesOf(value, sizesOf(map).value, "the value").data; }

Napi::Value found(Napi::Env env, int result, const char* operation) {
  if (result != -ENOENT) check(result, operation);
  return Napi::Boolean::New(env, result == 0);
}

Napi::Value possibleCpus(Args args) {
  return Napi::Number::New(args.Env(), check(libbpf_num_possible_cpus(), "possible CPUs"));
}

Napi::Value mapCreate(Args args) {
  const Napi::Object spec = objectOf(args[0]);
  const FilePtr inner = optionalFileOf(args[1]);
  bpf_map_create_opts options{};
  options.sz = sizeof options;
  options.map_flags = uintOr(spec["flags"], 0);
  options.inner_map_fd = inner ? inner->fd : 0;
  const int fd = bpf_map_create(static_cast<bpf_map_type>(uintOf(spec["type"])), stringOf(spec["name"]).c_str(),
                                uintOf(spec["keySize"]), uintOf(spec["valueSize"]), uintOf(spec["maxEntries"]), &options);
  return toDescriptor(args.Env(), ownFile(fd, "BPF_MAP_CREATE"));
}

Napi::Value mapInfo(Args args) {
  const bpf_map_info info = infoOf(fileOf(args[0]));
  auto result = Napi::Object::New(args.Env());
  result["id"] = info.id;
  result["name"] = static_cast<const char*>(info.name);
  result["type"] = info.type;
  result["keySize"] = info.key_size;
  result["valueSize"] = info.value_size;
  result["maxEntries"] = info.max_entries;
  result["flags"] = info.map_flags;
  result["btfId"] = info.btf_id;
  result["keyTypeId"] = info.btf_key_type_id;
  result["valueTypeId"] = info.btf_value_type_id;
  return result;
}

Napi::Value mapLookup(Args args) {
  const FilePtr map = fileOf(args[0]);
  return found(args.Env(), bpf_map_lookup_elem(map->fd, keyOf(map, args[1]), valueOf(map, args[2])), "BPF_MAP_LOOKUP_ELEM");
}

Napi::Value mapUpdate(Args args) {
  const FilePtr map = fileOf(args[0]);
  check(bpf_map_update_elem(map->fd, keyOf(map, args[1]), valueOf(map, args[2]), uintOf(args[3])), "BPF_MAP_UPDATE_ELEM");
  return args.Env().Undefined();
}

Napi::Value mapDelete(Args args) {
  const FilePtr map = fileOf(args[0]);
  return found(args.Env(), bpf_map_delete_elem(map->fd, keyOf(map, args[1])), "BPF_MAP_DELETE_ELEM");
}

Napi::Value mapNextKey(Args args) {
  const FilePtr map = fileOf(args[0]);
  const uint8_t* key = args[1].IsNull() ? nullptr : keyOf(map, args[1]);
  return found(args.Env(), bpf_map_get_next_key(map->fd, key, keyOf(map, args[2])), "BPF_MAP_GET_NEXT_KEY");
}

uint32_t batchCount(const FilePtr& map, Napi::Value keys) {
  const size_t keySize = sizesOf(map).key;
  const size_t size = bytesOf(keys).size;
  if (keySize == 0 || size % keySize != 0) throw Napi::RangeError::New(keys.Env(), "expected whole keys");
  return size / keySize;
}

Napi::Value mapLookupBatch(Args args) {
  const FilePtr map = fileOf(args[0]);
  const size_t cursorSize = std::max<size_t>(sizesOf(map).key, 8);
  uint8_t* cursor = bytesOf(args[1], cursorSize, "the cursor").data;
  uint8_t* from = args[2].ToBoolean() ? cursor : nullptr;
  uint32_t count = batchCount(map, args[3]);
  uint8_t* values = bytesOf(args[4], count * sizesOf(map).value, "the values").data;
  const int result = bpf_map_lookup_batch(map->fd, from, cursor, bytesOf(args[3]).data, values, &count, nullptr);
  if (result != -ENOENT) check(result, "BPF_MAP_LOOKUP_BATCH");
  auto batch = Napi::Object::New(args.Env());
  batch["count"] = count;
  batch["done"] = result == -ENOENT;
  return batch;
}

Napi::Value mapUpdateBatch(Args args) {
  const FilePtr map = fileOf(args[0]);
  const uint32_t total = batchCount(map, args[1]);
  bytesOf(args[2], total * sizesOf(map).value, "the values");
  return inBackground(args.Env(), [map, total, keys = copyOf(args[1]), values = copyOf(args[2])] {
    uint32_t count = total;
    check(bpf_map_update_batch(map->fd, keys.data(), values.data(), &count, nullptr), "BPF_MAP_UPDATE_BATCH");
    return Settle(nothing);
  });
}

Napi::Value mapDeleteBatch(Args args) {
  const FilePtr map = fileOf(args[0]);
  const uint32_t total = batchCount(map, args[1]);
  return inBackground(args.Env(), [map, total, keys = copyOf(args[1])] {
    uint32_t count = total;
    const int result = bpf_map_delete_batch(map->fd, keys.data(), &count, nullptr);
    if (result != -ENOENT) check(result, "BPF_MAP_DELETE_BATCH");
    return Settle([count](Napi::Env env) { return Napi::Number::New(env, count); });
  });
}

Napi::Value mapFreeze(Args args) {
  check(bpf_map_freeze(fileOf(args[0])->fd), "BPF_MAP_FREEZE");
  return args.Env().Undefined();
}

Napi::Value mapMemory(Args args) {
  const size_t size = uintOf(args[1]);
  void* memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED, fileOf(args[0])->fd, 0);
  if (memory == MAP_FAILED) check(-1, "mmap");
  return Napi::ArrayBuffer::New(args.Env(), memory, size, [size](Napi::Env, void* data) { munmap(data, size); });
}

Napi::Value unmapMemory(Args args) {
  objectOf(args[0]).As<Napi::ArrayBuffer>().Detach();
  return args.Env().Undefined();
}

}  // namespace

void exportMaps(Napi::Env, Napi::Object exports) {
  exportFunction(exports, "possibleCpus", possibleCpus);
  exportFunction(exports, "mapCreate", mapCreate);
  exportFunction(exports, "mapInfo", mapInfo);
  exportFunction(exports, "mapLookup", mapLookup);
  exportFunction(exports, "mapUpdate", mapUpdate);
  exportFunction(exports, "mapDelete", mapDelete);
  exportFunction(exports, "mapNextKey", mapNextKey);
  exportFunction(exports, "mapLookupBatch", mapLookupBatch);
  exportFunction(exports, "mapUpdateBatch", mapUpdateBatch);
  exportFunction(exports, "mapDeleteBatch", mapDeleteBatch);
  exportFunction(exports, "mapFreeze", mapFreeze);
  exportFunction(exports, "mapMemory", mapMemory);
  exportFunction(exports, "unmapMemory", unmapMemory);
}
