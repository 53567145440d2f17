// Non-blocking sockets of the families that Node.js lacks: netlink and packet.
#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <cerrno>
#include <cstring>

#include "addon.h"

namespace {

Napi::Value countUnlessBusy(Napi::Env env, long result, const char* operation) {
  return Napi::Number::New(env, result < 0 && errno == EAGAIN ? -1 : check(result, operation));
}

Napi::Value socketCreate(Args args) {
  const int type = uintOf(args[1]) | SOCK_CLOEXEC | SOCK_NONBLOCK;
  return toDescriptor(args.Env(), ownFile(socket(uintOf(args[0]), type, uintOf(args[2])), "socket"));
}

Napi::Value socketBind(Args args) {
  const Bytes address = bytesOf(args[1]);
  check(bind(fileOf(args[0])->fd, reinterpret_cast<sockaddr*>(address.data), address.size), "bind");
  return args.Env().Undefined();
}

Napi::Value socketSend(Args args) {
  const Bytes message = bytesOf(args[1]);
  const Bytes address = optionalBytesOf(args[2]);
  const auto* to = reinterpret_cast<sockaddr*>(address.data);
  const FilePtr file = fileOf(args[0]);
  return countUnlessBusy(args.Env(), sendto(file->fd, message.data, message.size, MSG_NOSIGNAL, to, address.size), "sendto");
}

Napi::Value socketSendMany(Args args) {
  const Bytes messages = bytesOf(args[1]);
  const size_t size = uintOf(args[2]);
  if (size == 0 || messages.size % size != 0) throw Napi::RangeError::New(args.Env(), "expected whole messages");
  std::vector<iovec> vectors(messages.size / size);
  std::vector<mmsghdr> headers(vectors.size());
  for (size_t index = 0; index < vectors.size(); index++) {
    vectors[index] = {messages.data + index * size, size};
    headers[index].msg_hdr.msg_iov = &vectors[index];
    headers[index].msg_hdr.msg_iovlen = 1;
  }
  const FilePtr file = fileOf(args[0]);
  return countUnlessBusy(args.Env(), sendmmsg(file->fd, headers.data(), headers.size(), MSG_NOSIGNAL), "sendmmsg");
}

Napi::Value socketReceive(Args args) {
  const Bytes target = bytesOf(args[1]);
  const FilePtr file = fileOf(args[0]);
  return countUnlessBusy(args.Env(), recv(file->fd, target.data, target.size, 0), "recv");
}

Napi::Value socketSetOption(Args args) {
  const Bytes value = bytesOf(args[3]);
  check(setsockopt(fileOf(args[0])->fd, uintOf(args[1]), uintOf(args[2]), value.data, value.size), "setsockopt");
  return args.Env().Undefined();
}

Napi::Value socketGetOption(Args args) {
  const Bytes value = bytesOf(args[3]);
  socklen_t size = value.size;
  check(getsockopt(fileOf(args[0])->fd, uintOf(args[1]), uintOf(args[2]), value.data, &size), "getsockopt");
  return Napi::Number::New(args.Env(), size);
}

// Only queries whose answer has a fixed size, since the kernel is never told the buffer's.
size_t ethtoolAnswerSize(uint32_t command) {
  switch (command) {
    case ETHTOOL_GDRVINFO: return sizeof(ethtool_drvinfo);
    case ETHTOOL_GCHANNELS: return sizeof(ethtool_channels);
    case ETHTOOL_GRXCSUM:
    case ETHTOOL_GTXCSUM:
    case ETHTOOL_GTSO:
    case ETHTOOL_GGRO:
    case ETHTOOL_GFLAGS: return sizeof(ethtool_value);
    default: throw Failure{"SIOCETHTOOL", EINVAL};
  }
}

Napi::Value ethtoolQuery(Args args) {
  const uint32_t command = uintOf(args[2]);
  std::vector<uint8_t> answer(ethtoolAnswerSize(command));
  memcpy(answer.data(), &command, sizeof command);
  ifreq request{};
  stringOf(args[1]).copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_data = reinterpret_cast<char*>(answer.data());
  check(ioctl(fileOf(args[0])->fd, SIOCETHTOOL, &request), "SIOCETHTOOL");
  return Napi::Buffer<uint8_t>::Copy(args.Env(), answer.data(), answer.size());
}

}  // namespace

void exportSockets(Napi::Env, Napi::Object exports) {
  exportFunction(exports, "socketCreate", socketCreate);
  exportFunction(exports, "socketBind", socketBind);
  exportFunction(exports, "socketSend", socketSend);
  exportFunction(exports, "socketSendMany", socketSendMany);
  exportFunction(exports, "socketReceive", socketReceive);
  exportFunction(exports, "socketSetOption", socketSetOption);
  exportFunction(exports, "socketGetOption", socketGetOption);
  exportFunction(exports, "ethtoolQuery", ethtoolQuery);
}
