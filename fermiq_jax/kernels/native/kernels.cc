// The entry points. Arrays have their lanes last, and the first result sets the precision.
#include <vector>

#include "call.h"
#include "determinant.h"
#include "fock.h"
#include "gaussian.h"
#include "sieve.h"
#include "spectrum.h"
#include "two_point.h"

namespace fermiq {
namespace {

template <class>
void sieve(Call& call) {
  Size room;
  const Tile tile = call.tile();
  const int modes = call.number();
  uint32_t* picked = call.out<uint32_t>({room});
  int32_t* counts = call.out<int32_t>({2});
  require(1 <= modes && modes <= 4 && room > 0, "the sieve takes one to four modes");
  std::fill_n(picked, +room, tile.count);
  constexpr decltype(&sift<2>) kByModes[] = {sift<2>, sift<4>, sift<6>, sift<8>};
  const Sifted sifted = kByModes[modes - 1](tile, picked, room);
  counts[0] = sifted.found, counts[1] = sifted.used;
}

struct Betas {
  Size columns;
  const float *quantile, *series, *first_b;
  std::vector<int> terms;

  explicit Betas(Call& call)
      : quantile(call.in<float>({kQuantileTerms})),
        series(call.in<float>({kBetaTerms, columns})),
        first_b(call.in<float>({})),
        terms(terms_that_count(series, columns)) {}

  void draw(Variates& logits, Key key, uint32_t first, int64_t count) const {
    logits.draw_betas(key, first, count, quantile, series, terms.data(), *first_b);
  }
};

template <class Real, class V = Lanes<Real>>
void couplings(Call& call) {
  Size lanes;
  const Tile tile = call.tile();
  Betas betas(call);
  const bool logs = call.number();
  Real *t = call.out<Real>({betas.columns, lanes}), *log_det = call.out<Real>({lanes});
  const Key key = tile.stream(Stream::kBeta);
  Variates logits(betas.columns + 1);
  const auto prepare = [&](uint32_t first) {
    betas.draw(logits, key, tile.low + first, betas.columns);
  };
  for_each_block<V>(lanes, prepare, [&](int64_t lane, int part) {
    V rest = broadcast<V>(1), sum{};
    for (int64_t p = 0; p < betas.columns; p++) {
      const Share<V> share{logits.get<V>(betas.columns - p, part)};
      store(t + p * lanes + lane, lanes - lane, root(share.value() * rest));
      rest = share.rest();
      if (logs) sum += share.log_rest();
    }
    store(log_det + lane, lanes - lane, 2 * sum);
  });
}

template <class Real, class V = Lanes<Real>>
void telescope(Call& call) {
  Size lanes;
  const Tile tile = call.tile();
  Betas betas(call);
  const float* centres = call.in<float>({betas.columns});
  Real* levels = call.out<Real>({betas.columns, lanes});
  Variates logits(betas.columns + 1);
  for (int64_t level = 0; level < betas.columns; level++) {
    const Key key = tile.fork(level).stream(Stream::kBeta);
    const auto prepare = [&](uint32_t first) { betas.draw(logits, key, tile.low + first, level); };
    for_each_block<V>(lanes, prepare, [&](int64_t lane, int part) {
      V sum{};
      for (int64_t m = 0; m < level; m++)
        sum += Share<V>{logits.get<V>(m + 1, part)}.log_rest() - Real(centres[m]);
      store(levels + level * lanes + lane, lanes - lane, exponential(sum));
    });
  }
}

template <class>
void spectrum(Call& call) {
  Size modes, knots, lanes;
  const Tile tile = call.tile();
  const float *quantile = call.in<float>({kQuantileTerms}), *table = call.in<float>({knots});
  const float *centres = call.in<float>({modes}), *links = call.in<float>({modes});
  const float direction = *call.in<float>({});
  const int32_t* tries = call.in<int32_t>({modes});
  float* logits = call.out<float>({modes, lanes});
  require(knots > 1, "the table of quantiles needs two knots");
  require(std::all_of(tries, tries + modes, [](int32_t t) { return t > 0; }), "a stage has no try");
  std::fill_n(logits, modes * lanes, 0);
  Spectrum process({int(modes), int(knots), quantile, table, centres, links, direction, tries});
  const Key key = tile.stream(Stream::kSpectrum);
  for (int64_t first = 0; first < std::min<int64_t>(lanes, tile.count); first += kBlock) {
    const int64_t last = std::min<int64_t>(first + kBlock, lanes);
    const int vectors = (last - first - 1) / kWidth<Floats> + 1;
    process.draw(key, tile.low + first, vectors, [&](int stage, const Floats* found) {
      for (int64_t lane = first; lane < last; lane += kWidth<Floats>)
        store(logits + stage * lanes + lane, lanes - lane, *found++);
    });
  }
}

// The arguments that make a tile of points.
template <class Real, class V = Lanes<Real>>
struct Source {
  Size links, lanes;
  Tile tile;
  const Real* t;
  int largest, orient, n;

  explicit Source(Call& call)
      : tile(call.tile()),
        t(call.in<Real>({links, lanes})),
        largest(call.number()),
        orient(call.number()),
        n(links + 1) {
    require(largest == n || largest == n - 1, "the largest reflection has a wrong size");
  }

  void draw(Rotator<V>& rotator, Triangle<V>& x, int64_t lane) const {
    rotator.draw(x, lane, orient,
                 [&](int p) { return load<V>(t + p * lanes + lane, lanes - lane); });
  }
};

template <class Real>
Gaussian<Lanes<Real>> gaussian(Call& call, int n) {
  require(n > 0 && n % 2 == 0, "a point must have an even size");
  return {n, call.in<Real>({n - 1, n}), call.in<Real>({n}), call.in<Real>({n / 2})};
}

// Turns draws from the reference distribution into draws from a Gaussian state's Q.
template <class V>
struct Redrawer {
  Tile tile;
  Gaussian<V> state;
  Variates thresholds{state.n / 2};

  void prepare(uint32_t first) {
    thresholds.draw_symmetric(tile.stream(Stream::kMeasurement), tile.low + first);
  }
  void redraw(Triangle<V>& x, int part) { state.redraw(x, thresholds, part); }
};

template <class Real, class V = Lanes<Real>>
void rotate(Call& call) {
  Source<Real> source(call);
  Real* points = call.out<Real>({source.n, source.n, source.lanes});
  Rotator<V> rotator(source.tile, source.largest);
  Triangle<V> x(source.n);
  for (int64_t lane = 0; lane < source.lanes; lane += kWidth<V>) {
    source.draw(rotator, x, lane);
    x.write(points, source.lanes, lane);
  }
}

template <class Real, class V = Lanes<Real>>
void weigh(Call& call) {
  Size n, lanes;
  const Real* points = call.in<Real>({n, n, lanes});
  auto state = gaussian<Real>(call, n);
  Real* w = call.out<Real>({lanes});
  Triangle<V> x(n);
  for (int64_t lane = 0; lane < lanes; lane += kWidth<V>) {
    x.read(points, lanes, lane);
    store(w + lane, lanes - lane, state.weigh(x));
  }
}

// w, and its slopes in the upper triangle of X′, row by row. The rows of `axes` are the state's.
template <class Real, class V = Lanes<Real>>
void slopes(Call& call) {
  Size n, lanes;
  const Real* points = call.in<Real>({n, n, lanes});
  require(n > 0 && n % 2 == 0, "a point must have an even size");
  const Real *axes = call.in<Real>({n, n}), *z = call.in<Real>({n / 2});
  Real *w = call.out<Real>({lanes}), *out = call.out<Real>({pairs(n), lanes});
  const auto axis = [axes, size = +n](int which, int j) {
    return broadcast<V>(axes[which * size + size - 1 - j]);
  };
  Triangle<V> x(n);
  for (int64_t lane = 0; lane < lanes; lane += kWidth<V>) {
    x.read(points, lanes, lane);
    store(w + lane, lanes - lane, x.resolve(axis, z));
    for (int64_t i = 0; i < pairs(n); i++)
      store(out + i * lanes + lane, lanes - lane, x.row(0)[pairs(n) - 1 - i]);
  }
}

template <class Real, class V = Lanes<Real>>
void redraw(Call& call) {
  Size n, lanes;
  const Tile tile = call.tile();
  const Real* points = call.in<Real>({n, n, lanes});
  Redrawer<V> redrawer{tile, gaussian<Real>(call, n)};
  Real* redrawn = call.out<Real>({n, n, lanes});
  Triangle<V> x(n);
  const auto prepare = [&](uint32_t first) { redrawer.prepare(first); };
  for_each_block<V>(lanes, prepare, [&](int64_t lane, int part) {
    x.read(points, lanes, lane);
    redrawer.redraw(x, part);
    x.write(redrawn, lanes, lane);
  });
}

// Draws, weighs and sums, with no point leaving the cache. Each point counts w − baseline times.
// The results are the means and spreads of TwoPointSums, then (count, Σ w, Σ w²).
template <class Real, class V = Lanes<Real>>
void two_point(Call& call) {
  Source<Real> source(call);
  Redrawer<V> redrawer{source.tile, gaussian<Real>(call, source.n)};
  const bool direct = call.number();
  const Real baseline = call.number();
  const int64_t modes = source.n / 2, size = 2 * pairs(source.n);
  Real *moments = call.out<Real>({2, size}), *tally = call.out<Real>({3});
  const int64_t count = std::clamp<int64_t>(source.tile.count, 0, source.lanes);
  if (!direct && count > 16 * kWidth<V>) redrawer.state.shorten();
  TwoPointSums<V> sums(modes);
  typename TwoPointSums<V>::Sums weights{};
  Rotator<V> rotator(source.tile, source.largest);
  Triangle<V> x(source.n);
  const auto prepare = [&](uint32_t first) {
    if (direct) redrawer.prepare(first);
  };
  for_each_block<V>(count, prepare, [&](int64_t lane, int part) {
    source.draw(rotator, x, lane);
    if (direct) redrawer.redraw(x, part);
    const V w = direct ? broadcast<V>(1) : redrawer.state.weigh(x);
    const auto wanted = lane_numbers<V>() < Real(count - lane);
    weights.add(wanted ? w : V{});
    sums.add(x, wanted ? w - baseline : V{});
  });
  sums.unpack([&](int64_t place, double first, double second) {
    const double mean = first / std::max<int64_t>(count, 1);
    moments[place] = mean;
    moments[size + place] = std::max(second - first * mean, 0.0);
  });
  tally[0] = count, tally[1] = sum_of_lanes(weights.first), tally[2] = sum_of_lanes(weights.second);
}

int vector_modes(int64_t n) {
  require(n % 2 == 0 && 0 < n && n <= 2 * kMostVectorModes, "a vector has a wrong number of modes");
  return n / 2;
}

// The weight of each point under one vector, which is held as (2, states). With `Slopes`, its
// slopes in those numbers follow.
template <class Real, bool Slopes = false, class V = Lanes<Real>>
void weigh_vector(Call& call) {
  Size n, lanes;
  const Real* points = call.in<Real>({n, n, lanes});
  const int modes = vector_modes(n);
  const int64_t states = 1 << modes;
  const Real* start = call.in<Real>({2, states});
  Real* w = call.out<Real>({lanes});
  Real* out = Slopes ? call.out<Real>({2 * states, lanes}) : nullptr;
  FockVector<V> vector(modes);
  std::vector<V> x(n * n);
  const auto in_block_order = [&](int64_t p) { return p / 2 + p % 2 * modes; };
  for (int64_t lane = 0; lane < lanes; lane += kWidth<V>) {
    for (int64_t i = 0; i < n * n; i++) {
      const int64_t row = in_block_order(i / n) * n + in_block_order(i % n);
      x[i] = load<V>(points + row * lanes + lane, lanes - lane);
    }
    for (int64_t b = 0; b < states; b++)
      vector.psi[b] = {broadcast<V>(start[b]), broadcast<V>(start[states + b])};
    store(w + lane, lanes - lane, vector.weigh(x.data()));
    if (!Slopes) continue;
    vector.reflect_back(x.data());
    for (int64_t b = 0; b < states; b++) {
      store(out + b * lanes + lane, lanes - lane, 2 * vector.psi[b].real);
      store(out + (states + b) * lanes + lane, lanes - lane, 2 * vector.psi[b].imag);
    }
  }
}

template <class Real>
void vector_slopes(Call& call) {
  weigh_vector<Real, true>(call);
}

// Measures each lane's chosen vector after its reflections, whose coordinates run mode by mode.
template <class Real, class V = Lanes<Real>>
void measure(Call& call) {
  Size count, n, lanes, components, support;
  const Real* mirrors = call.in<Real>({count, n, lanes});
  const int modes = vector_modes(n);
  const Real* amplitudes = call.in<Real>({2, components, support});
  const int32_t *basis = call.in<int32_t>({support}), *chosen = call.in<int32_t>({lanes});
  const Real* thresholds = call.in<Real>({modes, lanes});
  Real* bits = call.out<Real>({modes, lanes});
  const auto below = [](int64_t end) { return [end](int32_t i) { return 0 <= i && i < end; }; };
  require(count == n - 1, "there must be one reflection fewer than Majoranas");
  require(std::all_of(basis, basis + support, below(1 << modes)), "a basis state is out of range");
  require(std::all_of(chosen, chosen + lanes, below(components)), "a component is out of range");
  FockVector<V> vector(modes);
  for (int64_t lane = 0; lane < lanes; lane += kWidth<V>) {
    const int64_t left = lanes - lane;
    const auto entry = [&](int64_t row) { return load<V>(mirrors + row * lanes + lane, left); };
    vector.modes = modes;
    std::fill_n(vector.psi.get(), 1 << modes, Complex<V>{});
    for (int64_t b = 0; b < support; b++)
      for (int l = 0; l < kWidth<V>; l++) {
        const Real* own = amplitudes + chosen[lane + std::min<int64_t>(l, left - 1)] * support + b;
        vector.psi[basis[b]].real[l] = own[0];
        vector.psi[basis[b]].imag[l] = own[components * support];
      }
    for (int mode = 0; mode < modes; mode++) {
      for (int64_t i = 2 * mode; i < std::min<int64_t>(2 * mode + 2, count); i++)
        vector.reflect([&](int j) {
          const int64_t first = i * n + 2 * (mode + j);
          return Complex<V>{entry(first), entry(first + 1)};
        });
      const auto filled = vector.measure(load<V>(thresholds + mode * lanes + lane, left));
      store(bits + mode * lanes + lane, left, filled ? broadcast<V>(1) : V{});
    }
  }
}

template <class Real, class V = Lanes<Real>>
void orthonormalise(Call& call) {
  Size orbitals, count, lanes;
  const Real* columns = call.in<Real>({orbitals, count, 2, lanes});
  Real *units = call.out<Real>({orbitals, count, 2, lanes}),
       *squares = call.out<Real>({count, lanes});
  Orbitals<V> phi(orbitals, count);
  for (int64_t lane = 0; lane < lanes; lane += kWidth<V>) {
    phi.read(columns, lanes, lane);
    for (int a = 0; a < count; a++) store(squares + a * lanes + lane, lanes - lane, phi.settle(a));
    phi.write(units, lanes, lane);
  }
}

int64_t count_strings(int64_t orbitals, int64_t count) {
  require(0 < count && count <= orbitals && orbitals <= kMostStringOrbitals,
          "a determinant has a wrong size");
  // A float must hold the place of every string.
  require(binomial(orbitals, std::min(count, orbitals / 2)) <= 1 << 24, "too many strings");
  return binomial(orbitals, count);
}

template <class Real, class V = Lanes<Real>>
void wedge(Call& call) {
  Size orbitals, count, lanes;
  const Real* columns = call.in<Real>({orbitals, count, 2, lanes});
  const int64_t strings = count_strings(orbitals, count);
  Real* out = call.out<Real>({strings, 2, lanes});
  Orbitals<V> phi(orbitals, count);
  Amplitudes<V> psi(orbitals, count);
  for (int64_t lane = 0; lane < lanes; lane += kWidth<V>) {
    phi.read(columns, lanes, lane);
    std::copy_n(phi.column(0), +orbitals, psi.values.get());
    for (int a = 1; a < count; a++) psi.create(phi.column(a), a + 1);
    for (int64_t s = 0; s < strings; s++) store_pair(out, s, lanes, lane, psi.values[s]);
  }
}

// Each step has a normal for each orbital, and one that lengthens the part along c.
template <class Real, class V = Lanes<Real>>
void peel(Call& call) {
  Size count, width, lanes;
  const Real* normals = call.in<Real>({count, width, 2, lanes});
  const int64_t orbitals = width - 1, strings = count_strings(orbitals, count);
  const Real *vector = call.in<Real>({strings, 2, lanes}),
             *thresholds = call.in<Real>({count, lanes});
  Real* out = call.out<Real>({orbitals, count, 2, lanes});
  Orbitals<V> phi(orbitals, count);
  Amplitudes<V> psi(orbitals, count);
  for (int64_t lane = 0; lane < lanes; lane += kWidth<V>) {
    for (int64_t s = 0; s < strings; s++) psi.values[s] = load_pair<V>(vector, s, lanes, lane);
    for (int a = 0; a < count; a++) {
      const auto normal = [&](int64_t i) {
        return load_pair<V>(normals, a * width + i, lanes, lane);
      };
      Complex<V> c[kMostStringOrbitals], *v = phi.column(a);
      for (int i = 0; i < orbitals; i++) c[i] = Complex<V>{}, v[i] = normal(i);
      psi.single_out(load<V>(thresholds + a * lanes + lane, lanes - lane), count - a, c);
      const Complex<V> along = phi.inner(c, v);
      const V square = phi.inner(c, c).real;
      const V stretch = root(1 + normal(orbitals).square() * square / along.square()) - 1;
      const Complex<V> added = along.times(stretch / square);
      for (int i = 0; i < orbitals; i++) v[i].add_product(added, c[i]);
      phi.settle(a);
      psi.annihilate(v, count - a);
    }
    phi.write(out, lanes, lane);
  }
}

}  // namespace
}  // namespace fermiq

#pragma GCC visibility push(default)

FERMIQ_ENTRY(sieve);
FERMIQ_ENTRY(couplings);
FERMIQ_ENTRY(telescope);
FERMIQ_ENTRY(spectrum);
FERMIQ_ENTRY(rotate);
FERMIQ_ENTRY(weigh);
FERMIQ_ENTRY(slopes);
FERMIQ_ENTRY(redraw);
FERMIQ_ENTRY(two_point);
FERMIQ_ENTRY(weigh_vector);
FERMIQ_ENTRY(vector_slopes);
FERMIQ_ENTRY(measure);
FERMIQ_ENTRY(orthonormalise);
FERMIQ_ENTRY(wedge);
FERMIQ_ENTRY(peel);

// How many builds beyond the baseline this processor can run: AVX2, then AVX-512.
extern "C" int fermiq_wider_builds() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                   __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")
               ? 2
               : 1;
#endif
  return 0;
}

#pragma GCC visibility pop
