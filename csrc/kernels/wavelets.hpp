// Wavelet transforms, as weighted sums of shifted rows.

template <class T> class Blend {
 public:
  void clear() { rows_.clear(); }
  void add(const T *row, T weight) {
    Weighted &added = rows_.emplace_back();  // copying a whole one in would stall on its stores
    added.row = row, added.weight = weight;
  }

  // out = the weighted sum of the rows, none of which may overlap it.
  void into(T *out, Index count) const {
    if (count >= wide) return in_blocks<wide>(out, count);
    if (count >= wide / 4) return in_blocks<wide / 4>(out, count);
    in_blocks<1>(out, count);
  }

 private:
  static constexpr Index wide = 256 / sizeof(T);  // enough sums at once to hide their latency

  template <Index block> void in_blocks(T *out, Index count) const {
    for (Index next = 0; next < count; next += block) {
      const Index start = std::min(next, count - block);  // the last block overlaps
      T sums[block] = {};
      for (const Weighted &part : rows_) {
        const T *row = part.row + start, weight = part.weight;
        UNROLL
        for (Index i = 0; i < block; ++i) sums[i] += weight * row[i];
      }
      UNROLL
      for (Index i = 0; i < block; ++i) out[start + i] = sums[i];
    }
  }

  struct Weighted {
    const T *row;
    T weight;
  };
  std::vector<Weighted> rows_;
};

inline Index wrapped(Index index, Index size) {
  while (index < 0) index += size;
  while (index >= size) index -= size;
  return index;
}

// Repeat a row's `count` entries periodically into the margins on both sides.
template <class T> void wrap_margins(T *row, Index count, Index before, Index after) {
  for (Index i = -1; i >= -before; --i) row[i] = row[i + count];
  for (Index i = count; i < count + after; ++i) row[i] = row[i - count];
}

// One level of a wavelet transform along one axis, on the corner that is still to be split.
// Band b at j is the sum over taps t of filter_b[t] * x[2 j + t + shift].
template <class T> class WaveletPass {
 public:
  WaveletPass(const Wavelet<T> &job, Index level) : job_(job), level_(level) {}

  void run(T *out, const T *in, std::size_t axis) const {
    const std::size_t last = job_.shape.size() - 1;
    Index rows = job_.size / (job_.shape[last] * job_.width);
    for (std::size_t k = 0; k < last; ++k) rows >>= level_;
    const Index count = extent(last) * job_.width;
    const int bands = bands_for(4 * rows * count, job_.threads);
    run_bands(bands, [&](int band) {
      Blend<T> blend;
      std::vector<T> halves(axis == last ? 2 * (count + 2 * job_.taps * job_.width) : 0);
      const Range range = band_of(rows, band, bands);
      for (Index row = range.begin; row < range.end; ++row) {
        Index offset = 0, rest = row, stride = job_.shape[last] * job_.width, place = 0, step = 0;
        for (std::size_t k = last; k-- > 0; stride *= job_.shape[k]) {
          if (k == axis) place = rest % extent(k), step = stride;
          offset += rest % extent(k) * stride;
          rest /= extent(k);
        }
        offset += rest * stride;
        if (axis == last) {
          along_row(out + offset, in + offset, extent(last) / 2, halves.data(), blend);
        } else {
          across_rows(in + offset - place * step, step, place, extent(axis), blend);
          blend.into(out + offset, count);
        }
      }
    });
  }

 private:
  Index extent(std::size_t axis) const { return job_.shape[axis] >> level_; }
  Index shift() const { return 1 - job_.taps / 2; }
  T filter(Index band, Index tap) const { return job_.filters[band * job_.taps + tap]; }

  // Collect the rows that make output row `place`, of `size` rows that lie `step` apart.
  void across_rows(const T *in, Index step, Index place, Index size, Blend<T> &blend) const {
    const Index half = size / 2, band = place >= half;
    blend.clear();
    for (Index tap = 0; tap < job_.taps; ++tap) {
      if (!job_.is_inverse) {
        const Index source = wrapped(2 * (place - band * half) + tap + shift(), size);
        blend.add(in + source * step, filter(band, tap));
      } else if (const Index twice = wrapped(place - tap - shift(), size); twice % 2 == 0) {
        blend.add(in + twice / 2 * step, filter(0, tap));
        blend.add(in + (half + twice / 2) * step, filter(1, tap));
      }
    }
  }

  // The even and odd entries are filtered as separate rows. `out` may be `in`.
  void along_row(T *out, const T *in, Index half, T *memory, Blend<T> &blend) const {
    const Index width = job_.width, count = half * width, margin = job_.taps * width;
    T *const halves[] = {memory + margin, memory + 3 * margin + count};
    T *const results = memory + 4 * margin + 2 * count;
    if (job_.is_inverse) {
      for (Index k = 0; k < 2; ++k) std::copy_n(in + k * count, count, halves[k]);
    } else {
      (width == 1 ? unzip<1> : unzip<2>)(halves[0], halves[1], in, half);
    }
    for (T *row : halves) wrap_margins(row, count, margin / 2, margin / 2);
    for (Index k = 0; k < 2; ++k) {
      blend.clear();
      for (Index tap = 0; tap < job_.taps; ++tap) {
        const Index place = tap + shift(), parity = place & 1, move = (place - parity) / 2 * width;
        if (!job_.is_inverse) {
          blend.add(halves[parity] + move, filter(k, tap));
        } else if (parity == k) {
          for (Index band = 0; band < 2; ++band) blend.add(halves[band] - move, filter(band, tap));
        }
      }
      blend.into((job_.is_inverse ? results : out) + k * count, count);
    }
    if (job_.is_inverse) (width == 1 ? zip<1> : zip<2>)(out, results, results + count, half);
  }

  template <Index width> static void unzip(T *even, T *odd, const T *in, Index half) {
    VECTORISE
    for (Index j = 0; j < half; ++j) {
      even[j * width] = in[2 * j * width], odd[j * width] = in[(2 * j + 1) * width];
      if constexpr (width == 2) even[2 * j + 1] = in[4 * j + 1], odd[2 * j + 1] = in[4 * j + 3];
    }
  }

  template <Index width> static void zip(T *out, const T *even, const T *odd, Index half) {
    VECTORISE
    for (Index j = 0; j < half; ++j) {
      out[2 * j * width] = even[j * width], out[(2 * j + 1) * width] = odd[j * width];
      if constexpr (width == 2) out[4 * j + 1] = even[2 * j + 1], out[4 * j + 3] = odd[2 * j + 1];
    }
  }

  const Wavelet<T> &job_;
  Index level_;
};

template <class T> void wavelet(const Wavelet<T> &job) {
  if (job.is_inverse) std::copy_n(job.input, job.size, job.output);
  for (Index k = 0; k < job.levels; ++k) {
    const WaveletPass<T> pass(job, job.is_inverse ? job.levels - 1 - k : k);
    const T *in = k || job.is_inverse ? job.output : job.input;
    for (std::size_t axis = 0; axis < job.shape.size(); ++axis) {
      T *out = axis + 1 == job.shape.size() || in == job.scratch ? job.output : job.scratch;
      pass.run(out, in, axis);
      in = out;
    }
  }
}
