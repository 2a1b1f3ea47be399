// Eigenvalues as a determinantal process: as in spaces/laws/spectrum.py.
#pragma once

#include "variates.h"

namespace fermiq {

class Spectrum {
 public:
  struct Distribution {
    int modes, knots;
    const float *quantile, *table, *centres, *couplings;
    float direction;
    const int32_t* tries;
  };

  explicit Spectrum(const Distribution& given)
      : given_(given),
        m_(given.modes),
        bases_(uninitialised<Floats>(kChains * m_ * m_)),
        values_(uninitialised<Floats>(kChains * m_)),
        kept_(uninitialised<Floats>(kChains * m_)),
        inverses_(uninitialised<float>(m_)) {
    for (int j = 0; j < m_; j++) inverses_[j] = 1 / given.couplings[j];
  }

  // Calls found(stage, logits) with each eigenvalue of the first `vectors` of a block of draws.
  template <class Found>
  void draw(Key key, uint32_t first, int vectors, Found found) {
    for (int c = 0; c < vectors; c++)
      for (int i = 0; i < m_; i++)
        for (int j = 0; j < m_; j++) basis(c, i)[j] = broadcast<Floats>(i == j);
    for (int stage = 0; stage < m_; stage++) {
      Floats logits[kChains] = {};
      Integers waiting[kChains], some = ~Integers{};
      std::fill_n(waiting, kChains, some);
      for (int attempt = 0; attempt < given_.tries[stage] && any(some); attempt++) {
        const Bits bits(key, first, stage << 16 | attempt);
        Floats scores[kChains];
        normal_scores(bits.words[0], given_.quantile, scores);
        some = Integers{};
        for (int c = 0; c < vectors; c++) {
          if (!any(waiting[c])) continue;
          const Floats logit = quantile(scores[c]);
          const Floats probability = project(c, m_ - stage, logit, waiting[c]);
          logits[c] = waiting[c] ? logit : logits[c];
          some |= waiting[c] &= uniform(bits.words[1][c]) >= probability;
        }
      }
      found(stage, logits);
      for (int c = 0; c < vectors && stage + 1 < m_; c++) shrink(c, m_ - stage);
    }
  }

 private:
  // Its rows span what is orthogonal to the polynomials at the eigenvalues found so far.
  Floats* basis(int c, int i) const { return &bases_[(int64_t{c} * m_ + i) * m_]; }

  Floats quantile(Floats score) const {
    const Floats position = (score / kNormalRange + 1) * ((given_.knots - 1) * 0.5f);
    const Integers knot = __builtin_convertvector(position, Integers);
    Floats below{}, above{};
    for (int lane = 0; lane < kWidth<Floats>; lane++) {
      const float* pair = given_.table + std::clamp(knot[lane], 0, given_.knots - 2);
      below[lane] = pair[0], above[lane] = pair[1];
    }
    return below + (position - __builtin_convertvector(knot, Floats)) * (above - below);
  }

  // The share of the polynomials' vector that lies in the basis. Waiting lanes keep its parts.
  Floats project(int c, int rank, Floats logit, Integers waiting) {
    const Floats t = 1 / (1 + exponential(-given_.direction * logit));
    Floats *p = &values_[c * m_], whole = p[0] = broadcast<Floats>(1), inside{};
    for (int j = 1; j < m_; j++) {
      const Floats behind = j > 1 ? given_.couplings[j - 2] * p[j - 2] : Floats{};
      p[j] = ((t - given_.centres[j - 1]) * p[j - 1] - behind) * inverses_[j - 1];
      whole += p[j] * p[j];
      if (j % 4 || !any(whole > 1e12f)) continue;
      const Floats scale = 1 / root(whole);
      for (int i = 0; i <= j; i++) p[i] *= scale;
      whole = broadcast<Floats>(1);
    }
    for (int i = 0; i < rank; i++) {
      Floats part{}, &kept = kept_[c * m_ + i];
      for (int j = 0; j < m_; j++) part += basis(c, i)[j] * p[j];
      inside += part * part;
      kept = waiting ? part : kept;
    }
    return inside / whole;
  }

  // Reflects the kept direction into the last row, which is then left out.
  void shrink(int c, int rank) {
    Floats *v = &kept_[c * m_], squared{};
    for (int i = 0; i < rank; i++) squared += v[i] * v[i];
    const Floats shift = with_sign(root(squared), v[rank - 1]);
    v[rank - 1] += shift;
    const Floats scale = 1 / (shift * v[rank - 1]);
    for (int j = 0; j < m_; j++) {
      Floats along{};
      for (int i = 0; i < rank; i++) along += v[i] * basis(c, i)[j];
      for (int i = 0; i + 1 < rank; i++) basis(c, i)[j] -= along * scale * v[i];
    }
  }

  Distribution given_;
  int m_;
  std::unique_ptr<Floats[]> bases_, values_, kept_;
  std::unique_ptr<float[]> inverses_;
};

}  // namespace fermiq
