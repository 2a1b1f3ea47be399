// The lane type: one draw in each lane of the widest vector that this build may use.
// ε is the spacing of the floats at 1.
// It rests on the vector extensions of GCC and Clang, and on no one instruction set.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <type_traits>

// A function of its own, with all its helpers inlined. Left to itself, the compiler inlines less as
// the file grows, and an unrelated kernel would slow this one.
#define FERMIQ_HOT [[gnu::noinline, gnu::flatten]]

namespace fermiq {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

// The vector registers, as on x86.
constexpr int kRegisters = kVectorBytes == 64 ? 32 : 16;

template <class T, int Bytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T, int Bytes = kVectorBytes>
using Lanes = typename VectorOf<T, Bytes>::type;
template <class V>
using Scalar = std::decay_t<decltype(V{}[0])>;
template <class V>
using Mask = decltype(V{} < V{});
template <class V>
constexpr int kWidth = sizeof(V) / sizeof(Scalar<V>);

using Floats = Lanes<float>;
using Words = Lanes<uint32_t>;
using Integers = Lanes<int32_t>;

template <class T>
auto uninitialised(int64_t size) {
  return std::unique_ptr<T[]>(new T[size]);
}

template <class V>
inline V broadcast(Scalar<V> value) {
  return value - V{};
}

template <class V>
inline V lane_numbers() {
  V numbers{};
  for (int lane = 0; lane < kWidth<V>; lane++) numbers[lane] = lane;
  return numbers;
}

// `left` is the number of lanes that remain in the array. The others read as zero.
template <class V>
inline V load(const Scalar<V>* from, int64_t left) {
  V value{};
  if (left >= kWidth<V>) {
    std::memcpy(&value, from, sizeof value);
    return value;
  }
  V part{};
  for (int lane = 0; lane < left; lane++) part[lane] = from[lane];
  return part;
}

template <class V>
inline void store(Scalar<V>* to, int64_t left, V value) {
  if (left >= kWidth<V>) {
    std::memcpy(to, &value, sizeof value);
  } else {
    for (int lane = 0; lane < left; lane++) to[lane] = value[lane];
  }
}

// Variates are float32. A vector of doubles takes those from lane `first` on.
template <class V>
inline V widen(const Floats& variates, int first) {
  Lanes<float, sizeof(float) * kWidth<V>> part;
  std::memcpy(&part, reinterpret_cast<const float*>(&variates) + first, sizeof part);
  return __builtin_convertvector(part, V);
}

template <class M>
inline bool any(M mask) {
  const auto words = (Lanes<uint64_t>)mask;
  uint64_t joined = 0;
  for (int word = 0; word < kVectorBytes / 8; word++) joined |= words[word];
  return joined;
}

template <class V>
inline double sum_of_lanes(V x) {
  double sum = 0;
  for (int lane = 0; lane < kWidth<V>; lane++) sum += x[lane];
  return sum;
}

// Correctly rounded, for x ≥ 0.
template <class V>
inline V root(V x) {
  V result{};
  for (int lane = 0; lane < kWidth<V>; lane++) result[lane] = std::sqrt(x[lane]);
  return result;
}

// copysign, which keeps the sign of a zero.
template <class V>
inline V with_sign(V size, V sign) {
  const auto bit = (Mask<V>)broadcast<V>(-0.0);
  return (V)(((Mask<V>)size & ~bit) | ((Mask<V>)sign & bit));
}

template <class V>
inline V magnitude(V x) {
  return with_sign(x, V{});
}

template <class V>
struct Complex {
  V real, imag;

  void add_product(const Complex& a, const Complex& b) {
    real += a.real * b.real, imag += a.real * b.imag;
    real -= a.imag * b.imag, imag += a.imag * b.real;
  }
  Complex plus(V factor, const Complex& a) const {
    return {real + factor * a.real, imag + factor * a.imag};
  }
  Complex conjugate() const { return {real, -imag}; }
  Complex times(V factor) const { return {real * factor, imag * factor}; }
  V square() const { return real * real + imag * imag; }
};

// ln((1 + t) / (1 − t)), by its series. It is off by about t^(2 Terms) of itself.
template <int Terms, class V>
inline V log_ratio(V t) {
  V sum = broadcast<V>(2.0 / (2 * Terms - 1));
#pragma GCC unroll 16
  for (int i = Terms - 2; i >= 0; i--) sum = sum * (t * t) + Scalar<V>(2.0 / (2 * i + 1));
  return t * sum;
}

// For positive normal floats. On [1e-7, 1] its relative error is below 2.5 ε.
inline Floats logarithm(Floats x) {
  constexpr int32_t kRootOfHalf = 0x3f3504f3;
  const Integers exponent = ((Integers)x - kRootOfHalf) >> 23;
  const Floats rest = (Floats)((Words)x - ((Words)exponent << 23));
  return log_ratio<4>((rest - 1) / (rest + 1)) +
         0.69314718f * __builtin_convertvector(exponent, Floats);
}

// The relative error is below ε. Beyond ±86 in float32 and ±704 in float64, x is clamped.
template <class V>
inline V exponential(V x) {
  using Real = Scalar<V>;
  using Limits = std::numeric_limits<Real>;
  constexpr int kFraction = Limits::digits - 1, kTerms = sizeof(Real) == 4 ? 7 : 13;
  constexpr Real kReach = 0.69 * (Limits::max_exponent - 3), kRounder = 1.5 * (1LL << kFraction);
  x = x < -kReach ? broadcast<V>(-kReach) : x > kReach ? broadcast<V>(kReach) : x;
  // Adding kRounder leaves the nearest whole number in the low bits.
  const V shifted = x * Real(1.4426950408889634) + kRounder, whole = shifted - kRounder;
  const V rest = x - whole * Real(0.693145751953125) - whole * Real(1.4286068203094173e-6);
  V sum{};
  double factorial = 1;
  for (int i = 2; i <= kTerms; i++) factorial *= i;
#pragma GCC unroll 16
  for (int i = kTerms; i >= 0; factorial /= std::max(i--, 1))
    sum = sum * rest + Real(1 / factorial);
  const auto power =
      (Mask<V>)shifted - (Mask<V>)broadcast<V>(kRounder) + (Limits::max_exponent - 1);
  return sum * (V)(power << kFraction);
}

// A number b in (0, 1), from its logit, resolved near both ends.
// For logits within ±40, the relative error of ln(1 − b) is below 2.5 ε.
template <class V>
struct Share {
  V logit, odds = exponential(-magnitude(logit)), larger = 1 / (1 + odds);

  V value() const { return logit > 0 ? larger : odds * larger; }
  V rest() const { return logit > 0 ? odds * larger : larger; }
  V log_rest() const {
    const V log_larger = -log_ratio<sizeof(Scalar<V>) == 4 ? 7 : 16>(odds / (2 + odds));
    return logit > 0 ? log_larger - logit : log_larger;
  }
};

}  // namespace fermiq
