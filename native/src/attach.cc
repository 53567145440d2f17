// Attaching programs: XDP and TC through netlink, everything else through BPF links.
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <linux/if_link.h>

#include <cerrno>

#include "addon.h"

namespace {

Napi::Value xdpAttach(Args args) {
  return inBackground(args.Env(), [ifindex = uintOf(args[0]), program = optionalFileOf(args[1]), flags = uintOf(args[2]),
                                   expected = optionalFileOf(args[3])] {
    const LibbpfLog log;
    bpf_xdp_attach_opts options{};
    options.sz = sizeof options;
    options.old_prog_fd = expected ? expected->fd : 0;
    log.check(bpf_xdp_attach(ifindex, program ? program->fd : -1, flags, &options), "bpf_xdp_attach");
    return Settle(nothing);
  });
}

bpf_tc_hook hookOf(Args args) {
  bpf_tc_hook hook{};
  hook.sz = sizeof hook;
  hook.ifindex = uintOf(args[0]);
  hook.attach_point = static_cast<bpf_tc_attach_point>(uintOf(args[1]));
  return hook;
}

bpf_tc_opts filterOf(Args args) {
  bpf_tc_opts filter{};
  filter.sz = sizeof filter;
  filter.priority = uintOf(args[2]);
  filter.handle = uintOf(args[3]);
  return filter;
}

Napi::Value tcHookCreate(Args args) {
  const LibbpfLog log;
  bpf_tc_hook hook = hookOf(args);
  log.check(bpf_tc_hook_create(&hook), "bpf_tc_hook_create");
  return args.Env().Undefined();
}

Napi::Value tcHookDestroy(Args args) {
  const LibbpfLog log;
  bpf_tc_hook hook = hookOf(args);
  log.check(bpf_tc_hook_destroy(&hook), "bpf_tc_hook_destroy");
  return args.Env().Undefined();
}

Napi::Value tcAttach(Args args) {
  const LibbpfLog log;
  const bpf_tc_hook hook = hookOf(args);
  bpf_tc_opts filter = filterOf(args);
  filter.prog_fd = fileOf(args[4])->fd;
  filter.flags = BPF_TC_F_REPLACE;
  log.check(bpf_tc_attach(&hook, &filter), "bpf_tc_attach");
  return args.Env().Undefined();
}

Napi::Value tcDetach(Args args) {
  const LibbpfLog log;
  const bpf_tc_hook hook = hookOf(args);
  const bpf_tc_opts filter = filterOf(args);
  log.check(bpf_tc_detach(&hook, &filter), "bpf_tc_detach");
  return args.Env().Undefined();
}

Napi::Value linkCreate(Args args) {
  const Napi::Object spec = objectOf(args[1]);
  bpf_link_create_opts options{};
  options.sz = sizeof options;
  options.flags = uintOr(spec["flags"], 0);
  options.target_btf_id = uintOr(spec["targetTypeId"], 0);
  const auto type = static_cast<bpf_attach_type>(uintOf(spec["attachType"]));
  const int fd = bpf_link_create(fileOf(args[0])->fd, uintOf(spec["target"]), type, &options);
  return toDescriptor(args.Env(), ownFile(fd, "BPF_LINK_CREATE"));
}

Napi::Value rawTracepointOpen(Args args) {
  const std::string name = args[1].IsUndefined() ? "" : stringOf(args[1]);
  const int fd = bpf_raw_tracepoint_open(name.empty() ? nullptr : name.c_str(), fileOf(args[0])->fd);
  return toDescriptor(args.Env(), ownFile(fd, "BPF_RAW_TRACEPOINT_OPEN"));
}

Napi::Value linkNextId(Args args) {
  uint32_t next = 0;
  const int result = bpf_link_get_next_id(uintOf(args[0]), &next);
  if (result != -ENOENT) check(result, "BPF_LINK_GET_NEXT_ID");
  return Napi::Number::New(args.Env(), result == 0 ? next : 0);
}

Napi::Value linkById(Args args) {
  return toDescriptor(args.Env(), ownFile(bpf_link_get_fd_by_id(uintOf(args[0])), "BPF_LINK_GET_FD_BY_ID"));
}

Napi::Value linkInfo(Args args) {
  bpf_link_info info{};
  uint32_t size = sizeof info;
  check(bpf_obj_get_info_by_fd(fileOf(args[0])->fd, &info, &size), "BPF_OBJ_GET_INFO_BY_FD");
  auto result = Napi::Object::New(args.Env());
  result["id"] = info.id;
  result["programId"] = info.prog_id;
  result["xdpIfindex"] = info.type == BPF_LINK_TYPE_XDP ? info.xdp.ifindex : 0;
  return result;
}

Napi::Value linkDetach(Args args) {
  check(bpf_link_detach(fileOf(args[0])->fd), "BPF_LINK_DETACH");
  return args.Env().Undefined();
}

}  // namespace

void exportAttachments(Napi::Env, Napi::Object exports) {
  exportFunction(exports, "xdpAttach", xdpAttach);
  exportFunction(exports, "tcHookCreate", tcHookCreate);
  exportFunction(exports, "tcHookDestroy", tcHookDestroy);
  exportFunction(exports, "tcAttach", tcAttach);
  exportFunction(exports, "tcDetach", tcDetach);
  exportFunction(exports, "linkCreate", linkCreate);
  exportFunction(exports, "rawTracepointOpen", rawTracepointOpen);
  exportFunction(exports, "linkNextId", linkNextId);
  exportFunction(exports, "linkById", linkById);
  exportFunction(exports, "linkInfo", linkInfo);
  exportFunction(exports, "linkDetach", linkDetach);
}
