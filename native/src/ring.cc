// The consumer's side of a BPF ring buffer. Unlike libbpf's, it hands over many records in one copy.
#include <bpf/bpf.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>

#include "addon.h"

namespace {

struct Pages {
  Pages(int fd, size_t length, int protection, off_t offset)
      : size(length), start(static_cast<uint8_t*>(mmap(nullptr, length, protection, MAP_SHARED, fd, offset))) {
    if (start == MAP_FAILED) check(-1, "mmap");
  }
  ~Pages() { munmap(start, size); }
  unsigned long* position() const { return reinterpret_cast<unsigned long*>(start); }
  const size_t size;
  uint8_t* const start;
};

class Ring : public Napi::ObjectWrap<Ring> {
 public:
  explicit Ring(Args args) : ObjectWrap(args) {
    guarded(args.Env(), [&] {
      const FilePtr map = fileOf(args[0]);
      bpf_map_info info{};
      uint32_t infoSize = sizeof info;
      check(bpf_obj_get_info_by_fd(map->fd, &info, &infoSize), "BPF_OBJ_GET_INFO_BY_FD");
      if (info.type != BPF_MAP_TYPE_RINGBUF) throw Napi::TypeError::New(args.Env(), "expected a ring buffer");
      size_ = info.max_entries;
      consumer_ = std::make_unique<Pages>(map->fd, page_, PROT_READ | PROT_WRITE, 0);
      // The kernel maps the data twice in a row, so a span that wraps is still contiguous.
      producer_ = std::make_unique<Pages>(map->fd, page_ + 2 * size_, PROT_READ, page_);
      return args.Env().Undefined();
    });
  }

  Napi::Value peek(Args args) {
    const Bytes target = bytesOf(args[0]);
    const auto [start, available] = unread(args.Env());
    const uint8_t* data = producer_->start + page_ + (start & (size_ - 1));
    size_t span = 0;
    while (span < available) {
      const uint32_t header = __atomic_load_n(reinterpret_cast<const uint32_t*>(data + span), __ATOMIC_ACQUIRE);
      if (header & BPF_RINGBUF_BUSY_BIT) break;
      const size_t next = span + ((size_t{header & ~BPF_RINGBUF_DISCARD_BIT} + BPF_RINGBUF_HDR_SZ + 7) & ~size_t{7});
      if (next > available) break;
      if (next > target.size) {
        if (span == 0) throw Napi::RangeError::New(args.Env(), "the next record is larger than the buffer");
        break;
      }
      span = next;
    }
    if (span > 0) memcpy(target.data, data, span);
    return Napi::Number::New(args.Env(), span);
  }

  void consume(Args args) {
    const size_t span = uintOf(args[0]);
    const auto [start, available] = unread(args.Env());
    if (span > available || span % 8) throw Napi::RangeError::New(args.Env(), "expected the size of unread records");
    // A full barrier: the kernel wakes the reader only if it sees that the reader has caught up.
    __atomic_store_n(consumer_->position(), start + span, __ATOMIC_SEQ_CST);
  }

  Napi::Value pending(Args args) { return Napi::Number::New(args.Env(), unread(args.Env()).second); }

  void close(Args) {
    producer_ = nullptr;
    consumer_ = nullptr;
  }

 private:
  // Where the unread records start, and their size.
  std::pair<unsigned long, size_t> unread(Napi::Env env) const {
    if (!producer_) throw Napi::Error::New(env, "this handle has been closed");
    const unsigned long start = __atomic_load_n(consumer_->position(), __ATOMIC_ACQUIRE);
    return {start, std::min<size_t>(__atomic_load_n(producer_->position(), __ATOMIC_ACQUIRE) - start, size_)};
  }

  const size_t page_ = sysconf(_SC_PAGESIZE);
  size_t size_ = 0;
  std::unique_ptr<Pages> consumer_;
  std::unique_ptr<Pages> producer_;
};

}  // namespace

void exportRing(Napi::Env env, Napi::Object exports) {
  exports["Ring"] = Ring::DefineClass(env, "Ring",
                                      {
                                          Ring::InstanceMethod<&Ring::peek>("peek"),
                                          Ring::InstanceMethod<&Ring::consume>("consume"),
                                          Ring::InstanceMethod<&Ring::pending>("pending"),
                                          Ring::InstanceMethod<&Ring::close>("close"),
                                      });
}
