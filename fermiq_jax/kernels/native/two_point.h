// The sums behind the Green's function: Σ u X_pq and Σ (u X_pq)², for weights u.
//
// ⟨a_i† a_j⟩ and ⟨a_i a_j⟩ are made of the four entries that join the modes i < j:
//   a = X[i, j],  b = X[i, M+j],  c = X[M+i, j],  d = X[M+i, M+j].
// So the products ad and bc give their errors too.
#pragma once

#include <vector>

#include "triangle.h"

namespace fermiq {

template <class V>
class TwoPointSums {
 public:
  explicit TwoPointSums(int modes) : m_(modes), own_(modes), joint_(pairs(modes)) {}

  template <class Matrix>
  FERMIQ_HOT void add(const Matrix& x, V weight) {
    const int n = x.n, m = n / 2;
    Joint* joint = joint_.data();
    for (int i = 0; i < m; i++) {
      const V *first = x.row(n - 1 - i), *second = x.row(m - 1 - i);
      own_[i].add(weight * first[m - 1 - i]);
      for (int j = i + 1; j < m; j++, joint++) {
        const V a = weight * first[n - 1 - j], b = weight * first[m - 1 - j];
        const V minus_c = weight * x.row(n - 1 - j)[m - 1 - i], d = weight * second[m - 1 - j];
        joint->a.add(a), joint->b.add(b), joint->minus_c.add(minus_c), joint->d.add(d);
        joint->ad += a * d, joint->minus_bc += b * minus_c;
      }
    }
  }

  // Calls emit(place, sum, sum of squares) in the order of _packing in greens_function.py: the
  // upper triangles of X, (c − b)/4 with its diagonal, −(a + d)/4, −(b + c)/4 and (d − a)/4.
  template <class Emit>
  void unpack(Emit emit) const {
    const int64_t m = m_, n = 2 * m, hops = pairs(n), others = hops + pairs(m + 1);
    const auto in_x = [n](int64_t p, int64_t q) { return pairs(n) - pairs(n - p) + q - p - 1; };
    for (int64_t i = 0, pair = 0; i < m; i++) {
      const Total own(own_[i]);
      emit(in_x(i, m + i), own.first, own.second);
      emit(hops + pair + i, -own.first / 2, own.second / 4);
      for (int64_t j = i + 1; j < m; j++, pair++) {
        const Joint& joint = joint_[pair];
        const Total a(joint.a), b(joint.b), minus_c(joint.minus_c), d(joint.d);
        const double ad = sum_of_lanes(joint.ad), minus_bc = sum_of_lanes(joint.minus_bc);
        emit(in_x(i, j), a.first, a.second);
        emit(in_x(i, m + j), b.first, b.second);
        emit(in_x(j, m + i), minus_c.first, minus_c.second);
        emit(in_x(m + i, m + j), d.first, d.second);
        const double crossed = b.second + minus_c.second, straight = a.second + d.second;
        emit(hops + pair + i + 1, -(minus_c.first + b.first) / 4, (crossed + 2 * minus_bc) / 16);
        emit(others + pair, -(a.first + d.first) / 4, (straight + 2 * ad) / 16);
        emit(others + pairs(m) + pair, (minus_c.first - b.first) / 4,
             (crossed - 2 * minus_bc) / 16);
        emit(others + 2 * pairs(m) + pair, (d.first - a.first) / 4, (straight - 2 * ad) / 16);
      }
    }
  }

  struct Sums {
    V first, second;
    void add(V value) { first += value, second += value * value; }
  };

 private:
  struct Joint {
    Sums a, b, minus_c, d;
    V ad, minus_bc;
  };
  struct Total {
    double first, second;
    explicit Total(const Sums& sums)
        : first(sum_of_lanes(sums.first)), second(sum_of_lanes(sums.second)) {}
  };

  int m_;
  std::vector<Sums> own_;
  std::vector<Joint> joint_;
};

}  // namespace fermiq
