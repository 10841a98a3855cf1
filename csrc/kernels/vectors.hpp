// Products of flat vectors, for the prox in a metric. The twin is `Backend.products`.

constexpr Index block_rows = 4;
template <class T> using Rows = std::array<const T *, block_rows>;

// Each left row with each right row. A load then serves four products, whose sums stay in
// registers.
template <class T>
std::array<T, block_rows * block_rows> block_products(Rows<T> left, Rows<T> right, Index count) {
  T aa = 0, ab = 0, ac = 0, ad = 0, ba = 0, bb = 0, bc = 0, bd = 0;
  T ca = 0, cb = 0, cc = 0, cd = 0, da = 0, db = 0, dc = 0, dd = 0;
  VECTORISE_SUMS(aa, ab, ac, ad, ba, bb, bc, bd, ca, cb, cc, cd, da, db, dc, dd)
  for (Index i = 0; i < count; ++i) {
    const T a = right[0][i], b = right[1][i], c = right[2][i], d = right[3][i];
    aa += left[0][i] * a, ab += left[0][i] * b, ac += left[0][i] * c, ad += left[0][i] * d;
    ba += left[1][i] * a, bb += left[1][i] * b, bc += left[1][i] * c, bd += left[1][i] * d;
    ca += left[2][i] * a, cb += left[2][i] * b, cc += left[2][i] * c, cd += left[2][i] * d;
    da += left[3][i] * a, db += left[3][i] * b, dc += left[3][i] * c, dd += left[3][i] * d;
  }
  return {aa, ab, ac, ad, ba, bb, bc, bd, ca, cb, cc, cd, da, db, dc, dd};
}

// Add the products over `count` entries to `sums`. The last row stands in for any beyond it.
template <class T>
void add_products(const Products<T> &job, Index begin, Index count, T *scratch, double *sums) {
  for (Index i = 0; i < job.left_rows; i += block_rows) {
    Rows<T> left, right;
    for (Index k = 0; k < block_rows; ++k) {
      const Index row = std::min(i + k, job.left_rows - 1);
      const T *x = left[k] = job.left + row * job.size + begin;
      if (!job.weights) continue;
      const T *weight = job.weights + row % job.weight_rows * job.size + begin;
      T *weighted = scratch + k * count;
      VECTORISE
      for (Index n = 0; n < count; ++n) weighted[n] = weight[n] * x[n];
      left[k] = weighted;
    }
    for (Index j = 0; j < job.right_rows; j += block_rows) {
      for (Index k = 0; k < block_rows; ++k) {
        right[k] = job.right + std::min(j + k, job.right_rows - 1) * job.size + begin;
      }
      const auto block = block_products(left, right, count);
      for (Index k = 0; k < block_rows * block_rows; ++k) {
        const Index row = i + k / block_rows, column = j + k % block_rows;
        if (row < job.left_rows && column < job.right_rows) {
          sums[row * job.right_rows + column] += block[k];
        }
      }
    }
  }
}

// The parts are fixed by the size alone, so threads cannot change a bit.
template <class T> void products(const Products<T> &job) {
  constexpr Index piece = 2048, most_parts = 64;
  const Index pieces = (job.size + piece - 1) / piece, parts = std::min(pieces, most_parts);
  const Index entries = job.left_rows * job.right_rows;
  std::vector<double> sums(parts * entries);
  const int bands = bands_for(job.size * job.left_rows, job.threads);
  run_bands(bands, [&](int band) {
    const std::unique_ptr<T[]> scratch(new T[block_rows * piece]);
    const Range own = band_of(parts, band, bands);
    for (Index part = own.begin; part < own.end; ++part) {
      const Range range = band_of(pieces, static_cast<int>(part), static_cast<int>(parts));
      for (Index at = range.begin * piece; at < range.end * piece; at += piece) {
        add_products(job, at, std::min(piece, job.size - at), scratch.get(), &sums[part * entries]);
      }
    }
  });
  for (Index k = 0; k < entries; ++k) {
    for (Index part = 1; part < parts; ++part) sums[k] += sums[part * entries + k];
    job.output[k] = static_cast<T>(sums[k]);
  }
}
