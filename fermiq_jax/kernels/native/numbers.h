// Real and complex numbers under the same names, so that one template serves both kinds of matrix.
// A vector of complex numbers keeps their parts interleaved, as arrays do.
#pragma once

#include <complex>
#include <utility>

#include "lanes.h"

namespace fermiq {

template <class Number>
using RealOf = decltype(std::real(Number{}));
template <class Number>
constexpr int kParts = sizeof(Number) / sizeof(RealOf<Number>);

template <class Number>
inline Number conjugate(Number x) {
  if constexpr (kParts<Number> == 2) return std::conj(x);
  return x;
}

template <class Number>
inline RealOf<Number> squared(Number x) {
  if constexpr (kParts<Number> == 2) return x.real() * x.real() + x.imag() * x.imag();
  return std::real(x) * std::real(x);
}

template <class Number>
inline Number phase_of(Number x) {
  if constexpr (kParts<Number> == 2) return x / std::sqrt(squared(x));
  return std::real(x) < 0 ? -1 : 1;
}

template <class Real>
struct Interleaved {
  using Parts = Lanes<Real>;
  static constexpr std::make_index_sequence<kWidth<Parts>> kPlaces{};
  Parts parts;

  std::complex<Real> operator[](int lane) const { return {parts[2 * lane], parts[2 * lane + 1]}; }

  template <size_t... kPlace>
  Parts times_i(std::index_sequence<kPlace...>) const {
    return Parts{parts[kPlace ^ 1]...} * Parts{Real(kPlace % 2 ? 1 : -1)...};
  }
  template <size_t... kPlace>
  Parts conjugated(std::index_sequence<kPlace...>) const {
    return parts * Parts{Real(kPlace % 2 ? -1 : 1)...};
  }

  friend Interleaved operator+(Interleaved a, Interleaved b) { return {a.parts + b.parts}; }
  friend Interleaved operator*(Parts mask, Interleaved a) { return {mask * a.parts}; }
  friend Interleaved operator*(Real factor, Interleaved a) { return {factor * a.parts}; }
  friend Interleaved operator*(std::complex<Real> factor, Interleaved a) {
    return {factor.real() * a.parts + factor.imag() * a.times_i(kPlaces)};
  }
};

template <class Real, int Bytes>
struct VectorOf<std::complex<Real>, Bytes> {
  using type = Interleaved<Real>;
};

// sum + factor · x, as multiply-adds alone.
template <class V>
inline V added(V sum, Scalar<V> factor, V x) {
  if constexpr (kParts<Scalar<V>> == 2) {
    return {sum.parts + factor.real() * x.parts + factor.imag() * x.times_i(V::kPlaces)};
  } else {
    return sum + factor * x;
  }
}

// To negate the factor instead would take a register, which a tile cannot spare.
template <class V>
inline V subtracted(V sum, Scalar<V> factor, V x) {
  if constexpr (kParts<Scalar<V>> == 2) {
    return {sum.parts - factor.real() * x.parts - factor.imag() * x.times_i(V::kPlaces)};
  } else {
    return sum - factor * x;
  }
}

template <class V>
inline V conjugate_lanes(V x) {
  if constexpr (kParts<Scalar<V>> == 2) x.parts = x.conjugated(V::kPlaces);
  return x;
}

// The factor that clears one lane of a vector of numbers, and keeps the others.
template <class Number, class V = Lanes<RealOf<Number>>>
inline V all_but(int lane) {
  const V offset = lane_numbers<V>() - RealOf<Number>(kParts<Number> * lane);
  return (offset >= 0) & (offset < kParts<Number>) ? V{} : broadcast<V>(1);
}

// Lanes of a and b by turns, from their first halves or their second.
template <int kHalf, int kGroup, class V, size_t... kPlace>
inline V by_turns(V a, V b, std::index_sequence<kPlace...>) {
  constexpr int kStart = kHalf * kWidth<V> / 2;
  return V{
      (kPlace / kGroup % 2 ? b : a)[kStart + kPlace / (2 * kGroup) * kGroup + kPlace % kGroup]...};
}

template <int kHalf, class V>
inline V by_turns(V a, V b) {
  if constexpr (kWidth<V> == 1) {
    return kHalf ? b : a;
  } else if constexpr (kParts<Scalar<V>> == 2) {
    return {by_turns<kHalf, 2>(a.parts, b.parts, V::kPlaces)};
  } else {
    return by_turns<kHalf, 1>(a, b, std::make_index_sequence<kWidth<V>>{});
  }
}

}  // namespace fermiq
