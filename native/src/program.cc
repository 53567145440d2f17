// Programs and BTF, and the pins and IDs by which all BPF objects are found.
#include <bpf/bpf.h>

#include <cerrno>

#include "addon.h"

namespace {

constexpr size_t kLogSize = 16 << 20;

template <typename Info>
void readInfo(const FilePtr& file, Info& info) {
  uint32_t size = sizeof info;
  check(bpf_obj_get_info_by_fd(file->fd, &info, &size), "BPF_OBJ_GET_INFO_BY_FD");
}

Napi::Value objectPin(Args args) {
  check(bpf_obj_pin(fileOf(args[0])->fd, stringOf(args[1]).c_str()), "BPF_OBJ_PIN");
  return args.Env().Undefined();
}

Napi::Value objectGet(Args args) {
  return toDescriptor(args.Env(), ownFile(bpf_obj_get(stringOf(args[0]).c_str()), "BPF_OBJ_GET"));
}

Napi::Value programById(Args args) {
  return toDescriptor(args.Env(), ownFile(bpf_prog_get_fd_by_id(uintOf(args[0])), "BPF_PROG_GET_FD_BY_ID"));
}

Napi::Value mapById(Args args) {
  return toDescriptor(args.Env(), ownFile(bpf_map_get_fd_by_id(uintOf(args[0])), "BPF_MAP_GET_FD_BY_ID"));
}

Napi::Value btfById(Args args) {
  const FilePtr btf = ownFile(bpf_btf_get_fd_by_id(uintOf(args[0])), "BPF_BTF_GET_FD_BY_ID");
  bpf_btf_info sizes{};
  readInfo(btf, sizes);
  auto bytes = Napi::Buffer<uint8_t>::New(args.Env(), sizes.btf_size);
  bpf_btf_info info{};
  info.btf = reinterpret_cast<uintptr_t>(bytes.Data());
  info.btf_size = sizes.btf_size;
  readInfo(btf, info);
  return bytes;
}

Napi::Value btfLoad(Args args) {
  const Bytes bytes = bytesOf(args[0]);
  return toDescriptor(args.Env(), ownFile(bpf_btf_load(bytes.data, bytes.size, nullptr), "BPF_BTF_LOAD"));
}

Napi::Value programInfo(Args args) {
  const Napi::Env env = args.Env();
  const FilePtr program = fileOf(args[0]);
  bpf_prog_info info{};
  readInfo(program, info);
  std::vector<uint32_t> mapIds(info.nr_map_ids);
  std::vector<bpf_func_info> functions(info.nr_func_info);
  bpf_prog_info lists{};
  lists.nr_map_ids = mapIds.size();
  lists.map_ids = reinterpret_cast<uintptr_t>(mapIds.data());
  lists.nr_func_info = functions.size();
  lists.func_info_rec_size = sizeof(bpf_func_info);
  lists.func_info = reinterpret_cast<uintptr_t>(functions.data());
  readInfo(program, lists);

  auto ids = Napi::Array::New(env, mapIds.size());
  for (uint32_t index = 0; index < mapIds.size(); index++) ids[index] = mapIds[index];
  auto result = Napi::Object::New(env);
  result["id"] = info.id;
  result["name"] = static_cast<const char*>(info.name);
  result["type"] = info.type;
  result["tag"] = Napi::Buffer<uint8_t>::Copy(env, info.tag, sizeof info.tag);
  result["btfId"] = info.btf_id;
  result["functionTypeId"] = functions.empty() ? 0 : functions[0].type_id;
  result["mapIds"] = ids;
  result["gplCompatible"] = info.gpl_compatible != 0;
  result["loadTimeNs"] = Napi::BigInt::New(env, static_cast<uint64_t>(info.load_time));
  result["runTimeNs"] = Napi::BigInt::New(env, static_cast<uint64_t>(info.run_time_ns));
  result["runCount"] = Napi::BigInt::New(env, static_cast<uint64_t>(info.run_cnt));
  result["instructionCount"] = info.xlated_prog_len / sizeof(bpf_insn);
  result["jitedSize"] = info.jited_prog_len;
  result["verifiedInstructions"] = info.verified_insns;
  return result;
}

Napi::Value programLoad(Args args) {
  const Napi::Object spec = objectOf(args[0]);
  bpf_prog_load_opts options{};
  options.sz = sizeof options;
  options.expected_attach_type = static_cast<bpf_attach_type>(uintOr(spec["expectedAttachType"], 0));
  options.prog_flags = uintOr(spec["flags"], 0);
  options.prog_ifindex = uintOr(spec["ifindex"], 0);
  options.attach_btf_id = uintOr(spec["targetTypeId"], 0);
  const auto type = static_cast<bpf_prog_type>(uintOf(spec["type"]));
  return inBackground(args.Env(), [options, type, name = stringOf(spec["name"]), license = stringOf(spec["license"]),
                                   code = copyOf(spec["instructions"]), functions = copyOf(spec["functionInfo"]),
                                   btf = optionalFileOf(spec["btf"]), target = optionalFileOf(spec["target"])]() mutable {
    options.prog_btf_fd = btf ? btf->fd : 0;
    options.attach_prog_fd = target ? target->fd : 0;
    options.func_info_cnt = functions.size() / sizeof(bpf_func_info);
    options.func_info = options.func_info_cnt ? functions.data() : nullptr;
    options.func_info_rec_size = options.func_info_cnt ? sizeof(bpf_func_info) : 0;
    // With a buffer and level 0, libbpf asks for the log only after a refusal.
    const std::unique_ptr<char[]> log(new char[kLogSize]);
    log[0] = '\0';
    options.log_buf = log.get();
    options.log_size = kLogSize;
    const auto* instructions = reinterpret_cast<const bpf_insn*>(code.data());
    const int fd = bpf_prog_load(type, name.c_str(), license.c_str(), instructions, code.size() / sizeof(bpf_insn), &options);
    if (fd < 0) throw Failure{"BPF_PROG_LOAD", -fd, log.get()};
    return Settle([file = std::make_shared<File>(fd)](Napi::Env env) { return toDescriptor(env, file); });
  });
}

Napi::Value programBindMap(Args args) {
  check(bpf_prog_bind_map(fileOf(args[0])->fd, fileOf(args[1])->fd, nullptr), "BPF_PROG_BIND_MAP");
  return args.Env().Undefined();
}

std::function<Settle()> prepareTestRun(Args args) {
  const Napi::Object spec = objectOf(args[1]);
  bpf_test_run_opts options{};
  options.sz = sizeof options;
  options.repeat = uintOr(spec["repeat"], 1);
  options.flags = uintOr(spec["flags"], 0);
  options.batch_size = uintOr(spec["batchSize"], 0);
  options.data_size_out = uintOf(spec["outputSize"]);
  return [options, program = fileOf(args[0]), frame = copyOf(spec["frame"]), context = copyOf(spec["context"])]() mutable {
    std::vector<uint8_t> output(options.data_size_out);
    options.data_in = frame.data();
    options.data_size_in = frame.size();
    options.data_out = output.empty() ? nullptr : output.data();
    options.ctx_in = context.empty() ? nullptr : context.data();
    options.ctx_size_in = context.size();
    check(bpf_prog_test_run_opts(program->fd, &options), "BPF_PROG_TEST_RUN");
    output.resize(std::min<size_t>(output.size(), options.data_size_out));
    return Settle([options, output = std::move(output)](Napi::Env env) {
      auto result = Napi::Object::New(env);
      result["returned"] = options.retval;
      result["durationNs"] = options.duration;
      result["frame"] = Napi::Buffer<uint8_t>::Copy(env, output.data(), output.size());
      return result;
    });
  };
}

Napi::Value programTestRun(Args args) { return prepareTestRun(args)()(args.Env()); }
Napi::Value programTestRunAsync(Args args) { return inBackground(args.Env(), prepareTestRun(args)); }

Napi::Value enableStats(Args args) {
  return toDescriptor(args.Env(), ownFile(bpf_enable_stats(BPF_STATS_RUN_TIME), "BPF_ENABLE_STATS"));
}

}  // namespace

void exportPrograms(Napi::Env, Napi::Object exports) {
  exportFunction(exports, "objectPin", objectPin);
  exportFunction(exports, "objectGet", objectGet);
  exportFunction(exports, "programById", programById);
  exportFunction(exports, "mapById", mapById);
  exportFunction(exports, "btfById", btfById);
  exportFunction(exports, "btfLoad", btfLoad);
  exportFunction(exports, "programInfo", programInfo);
  exportFunction(exports, "programLoad", programLoad);
  exportFunction(exports, "programBindMap", programBindMap);
  exportFunction(exports, "programTestRun", programTestRun);
  exportFunction(exports, "programTestRunAsync", programTestRunAsync);
  exportFunction(exports, "enableStats", enableStats);
}
