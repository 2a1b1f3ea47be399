// The Beta variates b of beta.py. Each logit is a piecewise cubic in a normal variate.
#pragma once

#include "tile.cuh"

using Cubics = Four<float>[PIECES];

// A number b in (0, 1), from its logit, resolved near both ends.
struct Share {
  Real logit, odds, larger;

  DEVICE explicit Share(float given)
      : logit(given), odds(exp(-fabs(logit))), larger(1 / (1 + odds)) {}

  DEVICE Real value() const { return logit > 0 ? larger : odds * larger; }
  DEVICE Real rest() const { return logit > 0 ? odds * larger : larger; }
  DEVICE Real log_rest() const { return -log1p(odds) - fmax(logit, Real(0)); }
};

struct Betas {
  Quantile quantile;
  const Cubics* pieces;
  float first_b;

  // Calls use(column, share) for the first columns of one draw.
  template <class Use>
  DEVICE void draw(Bits key, Word number, int columns, Use use) const {
    if (columns == 0) return;
    Bits bits = threefry(key, number, 0);
    use(0, Share(logit(0, bits.second) - log_of_uniform(bits.first) / first_b));
    ROLLED for (int column = 1; column < columns; column += 2) {
      bits = threefry(key, number, (column + 1) / 2);
      use(column, Share(logit(column, bits.first)));
      if (column + 1 < columns) use(column + 1, Share(logit(column + 1, bits.second)));
    }
  }

 private:
  // Near k = −1 this is divided by a small number, so it must be right to its own last digits.
  DEVICE static float log_of_uniform(Word bits) { return log1pf(uniform(bits) - 1); }

  DEVICE float logit(int column, Word bits) const {
    const float position = quantile.score(bits) * (PIECES / (2 * kNormalRange));
    const float whole = floorf(position), rest = position - whole;
    const Four<float> cubic = pieces[column][int(whole) + PIECES / 2];
    return cubic.at[0] + rest * (cubic.at[1] + rest * (cubic.at[2] + rest * cubic.at[3]));
  }
};
