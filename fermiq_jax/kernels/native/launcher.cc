// One handler through which XLA starts every CUDA kernel. It needs no CUDA header or library:
// kernels/cuda/card.py loads a kernel, and hands it over with the driver's functions.
//
// A program names a kernel by the digest of its source, so it may be kept in a persistent cache.
#include <cstdint>
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace fermiq {
namespace {

namespace ffi = xla::ffi;

// cuLaunchKernel and cuKernelGetFunction.
using Launch = int(void* kernel, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned,
                   unsigned shared_bytes, void* stream, void** arguments, void** extra);
using Place = int(void** function, void* kernel);

// A CUkernel belongs to no context, so one serves every device.
struct Kernel {
  void* handle;
  Launch* launch;
  Place* place;
};

std::mutex guard;
std::map<int64_t, Kernel> kernels;

Kernel find(int64_t digest) {
  const std::lock_guard lock(guard);
  const auto found = kernels.find(digest);
  return found == kernels.end() ? Kernel{} : found->second;
}

// Puts the code on this device before any device runs, since that may wait for all of them.
// Where it fails, the launch tries again and reports the cause.
ffi::Error initialise(int64_t digest, int64_t, int64_t, ffi::RemainingArgs, ffi::RemainingRets) {
  void* function;
  if (const Kernel kernel = find(digest); kernel.place) kernel.place(&function, kernel.handle);
  return ffi::Error::Success();
}

// The kernel's arguments are the buffers of the inputs, and then those of the results.
ffi::Error launch(void* stream, int64_t digest, int64_t blocks, int64_t threads,
                  ffi::RemainingArgs inputs, ffi::RemainingRets results) {
  const Kernel kernel = find(digest);
  if (!kernel.launch) return ffi::Error::Internal("fermiq has not loaded this CUDA kernel");
  std::vector<void*> buffers, arguments;
  for (size_t i = 0; i < inputs.size(); i++)
    buffers.push_back(inputs.get<ffi::AnyBuffer>(i)->untyped_data());
  for (size_t i = 0; i < results.size(); i++)
    buffers.push_back((*results.get<ffi::AnyBuffer>(i))->untyped_data());
  for (void*& buffer : buffers) arguments.push_back(&buffer);
  const int status = kernel.launch(kernel.handle, blocks, 1, 1, threads, 1, 1, 0, stream,
                                   arguments.data(), nullptr);
  if (!status) return ffi::Error::Success();
  return ffi::Error::Internal("fermiq's kernel: CUDA error " + std::to_string(status));
}

ffi::Error launch_on_host(int64_t digest, int64_t blocks, int64_t threads,
                          ffi::RemainingArgs inputs, ffi::RemainingRets results) {
  return launch(nullptr, digest, blocks, threads, inputs, results);
}

template <class Binding>
auto with_grid(Binding binding) {
  return std::move(binding)
      .template Attr<int64_t>("digest")
      .template Attr<int64_t>("blocks")
      .template Attr<int64_t>("threads")
      .RemainingArgs()
      .RemainingRets();
}

}  // namespace
}  // namespace fermiq

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(fermiq_initialise, fermiq::initialise,
                              fermiq::with_grid(xla::ffi::Ffi::BindInitialize()),
                              {xla::ffi::Traits::kCmdBufferCompatible});
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    fermiq_launch, fermiq::launch,
    fermiq::with_grid(xla::ffi::Ffi::Bind().Ctx<xla::ffi::PlatformStream<void*>>()),
    {xla::ffi::Traits::kCmdBufferCompatible});
// For an emulator of a card, which has no stream.
XLA_FFI_DEFINE_HANDLER_SYMBOL(fermiq_launch_on_host, fermiq::launch_on_host,
                              fermiq::with_grid(xla::ffi::Ffi::Bind()));

extern "C" void fermiq_keep_kernel(int64_t digest, void* handle, fermiq::Launch* launch,
                                   fermiq::Place* place) {
  const std::lock_guard lock(fermiq::guard);
  fermiq::kernels[digest] = {handle, launch, place};
}

#pragma GCC visibility pop
