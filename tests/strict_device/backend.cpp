// A device for tests. Its memory is the host's and its kernels are the CPU's, but it mixes with the CPU as little as a
// GPU does: an operation on tensors of both is refused, and so is a CPU generator.

#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <algorithm>
#include <cstring>

namespace {

using at::IntArrayRef;
using at::Tensor;
template <class T>
using Maybe = std::optional<T>;

constexpr auto kType = c10::DeviceType::PrivateUse1;
const c10::Device kDevice(kType, 0);
const c10::DispatchKeySet kKeys(c10::DispatchKey::PrivateUse1);

bool has_float64 = true;
int64_t host_reads = 0;

// What torch asks of every back end.

struct HostMemory final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* memory = c10::alloc_cpu(bytes);
    return {memory, memory, c10::free_cpu, kDevice};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
} memory;

// Autograd records an event wherever a gradient passes between devices. Nothing here is asynchronous.
struct OneStream final : c10::impl::NoOpDeviceGuardImpl<kType> {
  c10::Device getDevice() const override { return kDevice; }
  c10::Device exchangeDevice(c10::Device) const override { return kDevice; }
  c10::Stream getStream(c10::Device) const noexcept override { return c10::Stream(c10::Stream::DEFAULT, kDevice); }
  c10::Stream getDefaultStream(c10::Device device) const override { return getStream(device); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return getStream(kDevice); }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  void synchronizeDevice(c10::DeviceIndex) const override {}
};

struct AlwaysThere final : at::PrivateUse1HooksInterface {
  bool isAvailable() const override { return true; }
  bool isBuilt() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  bool isPinnedPtr(const void*) const override { return false; }
};

// Making tensors, and moving their values.

at::ScalarType permitted(Maybe<at::ScalarType> asked) {
  const auto dtype = c10::dtype_or_default(asked);
  TORCH_CHECK_TYPE(has_float64 || dtype != at::kDouble, "The strict device has no float64 in this run.");
  return dtype;
}

Tensor empty(IntArrayRef shape, Maybe<at::ScalarType> dtype, Maybe<at::Layout>, Maybe<at::Device>, Maybe<bool>,
             Maybe<at::MemoryFormat> format) {
  return at::detail::empty_generic(shape, &memory, kKeys, permitted(dtype), format);
}

Tensor empty_strided(IntArrayRef shape, IntArrayRef strides, Maybe<at::ScalarType> dtype, Maybe<at::Layout>,
                     Maybe<at::Device>, Maybe<bool>) {
  return at::detail::empty_strided_generic(shape, strides, &memory, kKeys, permitted(dtype));
}

Tensor seen_from_host(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), at::device(at::kCPU).dtype(tensor.dtype()));
}

// The CPU kernels work on copies, and those are no reads of the program's.
thread_local bool is_in_kernel = false;

Tensor copy(const Tensor& from, const Tensor& to, bool) {
  host_reads += to.is_cpu() && !is_in_kernel;
  if (to.numel() > 0) seen_from_host(to).copy_(seen_from_host(from));
  return to;
}

at::Scalar item(const Tensor& tensor) {
  host_reads += 1;
  return seen_from_host(tensor).item();
}

const Tensor& resize(const Tensor& tensor, IntArrayRef shape, Maybe<at::MemoryFormat>) {
  if (tensor.sizes() != shape) {
    const auto& storage = tensor.storage();
    const size_t bytes = at::detail::computeStorageNbytesContiguous(shape, tensor.itemsize(), tensor.storage_offset());
    if (bytes > storage.nbytes()) {
      auto larger = memory.allocate(bytes);
      std::copy_n(static_cast<const char*>(storage.data()), storage.nbytes(), static_cast<char*>(larger.get()));
      storage.set_data_ptr_noswap(std::move(larger));
      storage.set_nbytes(bytes);
    }
    tensor.unsafeGetTensorImpl()->set_sizes_contiguous(shape);
  }
  return tensor;
}

Tensor resize_and_copy(const Tensor& from, const Tensor& to) { return copy(from, resize(to, from.sizes(), {}), false); }

Tensor& use_storage(Tensor& tensor, at::Storage storage, int64_t offset, IntArrayRef shape, IntArrayRef strides) {
  auto& own = *tensor.unsafeGetTensorImpl();
  own.set_storage_keep_dtype(std::move(storage));
  own.set_storage_offset(offset);
  strides.empty() ? own.set_sizes_contiguous(shape) : own.set_sizes_and_strides(shape, strides);
  return tensor;
}

// Every other operation.

// As on CUDA, a CPU tensor with no axes may be read as a number, and a list of indices may be on the CPU.
bool is_stranger(const c10::IValue& value, const c10::Argument& parameter) {
  if (value.isGenerator()) return true;
  if (value.isList()) {
    const auto items = value.toListRef();
    const auto is_strange = [&](const c10::IValue& item) { return is_stranger(item, parameter); };
    return parameter.name() != "indices" && std::any_of(items.begin(), items.end(), is_strange);
  }
  if (!value.isTensor() || !value.toTensor().defined() || !value.toTensor().is_cpu()) return false;
  return value.toTensor().dim() > 0 || (parameter.alias_info() && parameter.alias_info()->isWrite());
}

void on_the_cpu(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& parameters = op.schema().arguments();
  for (size_t place = 0; place < parameters.size(); ++place) {
    TORCH_CHECK(!is_stranger(torch::jit::peek(*stack, place, parameters.size()), parameters[place]),
                "Expected all tensors and generators to be on the same device, but the argument '",
                parameters[place].name(), "' of ", op.schema().name(), " is on the cpu, and others are on strict:0.");
  }
  struct InKernel {
    bool before = std::exchange(is_in_kernel, true);
    ~InKernel() { is_in_kernel = before; }
  } scope;
  at::native::cpu_fallback(op, stack, /*error_on_views=*/true);
}

}  // namespace

C10_REGISTER_GUARD_IMPL(PrivateUse1, OneStream);

TORCH_LIBRARY(strict_device, library) {
  c10::SetAllocator(kType, &memory);
  at::RegisterPrivateUse1HooksInterface(new AlwaysThere);
  library.def("set_float64", [](bool is_held) { has_float64 = is_held; });
  library.def("host_reads", []() { return host_reads; });
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("resize_", resize);
  library.impl("_copy_from", copy);
  library.impl("_copy_from_and_resize", resize_and_copy);
  library.impl("_local_scalar_dense", item);
  library.impl("set_.source_Storage_storage_offset", use_storage);
  library.impl("set_.source_Storage", [](Tensor& tensor, at::Storage storage) -> Tensor& {
    return at::native::set_(tensor, std::move(storage));
  });
  // torch's generic forms of these would hand the CPU's kernels a result of the wrong shape.
  for (const char* loss : {"mse_loss", "smooth_l1_loss"}) {
    library.impl(loss, torch::CppFunction::makeFromBoxedFunction<&on_the_cpu>());
  }
  // Views touch no values, so torch's own kernels serve any device.
  library.impl("set_.source_Tensor", at::native::set_tensor_);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("unfold", at::native::unfold);
  library.impl("view", at::native::view);
  library.impl("view_as_complex", at::native::view_as_complex);
  library.impl("view_as_real", at::native::view_as_real);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&on_the_cpu>());
}
