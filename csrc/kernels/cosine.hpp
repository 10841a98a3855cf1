// What turns a Fourier transform into a cosine transform. The twins are in prox/bases.py.

template <class T, class Visit> void each_line(const CosineAxis<T> &job, Index lines, Visit visit) {
  const int bands = bands_for(job.outer * job.extent * job.stride, job.threads);
  run_bands(bands, [&](int band) {
    const Range range = band_of(lines, band, bands);
    for (Index line = range.begin; line < range.end; ++line) visit(line);
  });
}

// The even entries in order, then the odd ones backwards; or the inverse of that.
template <class T> void fold(const CosineAxis<T> &job) {
  const Index extent = job.extent, stride = job.stride;
  if (stride > 1) {
    return each_line(job, job.outer * extent, [&](Index line) {
      const Index k = line % extent, folded = line - k + (k % 2 ? extent - 1 - k / 2 : k / 2);
      const Index from = job.is_inverse ? folded : line, to = job.is_inverse ? line : folded;
      std::copy_n(job.input + from * stride, stride, job.output + to * stride);
    });
  }
  each_line(job, job.outer, [&](Index line) {
    const T *in = job.input + line * extent;
    T *out = job.output + line * extent;
    const Index last = extent - 1;
    if (job.is_inverse) {
      VECTORISE
      for (Index k = 0; k < extent / 2; ++k) out[2 * k] = in[k], out[2 * k + 1] = in[last - k];
      if (extent % 2) out[last] = in[last / 2];
    } else {
      VECTORISE
      for (Index k = 0; k < extent / 2; ++k) out[k] = in[2 * k], out[last - k] = in[2 * k + 1];
      if (extent % 2) out[last / 2] = in[last];
    }
  });
}

// Combine each frequency's complex coefficients with its opposite's.
template <class T> void mix(const CosineAxis<T> &job) {
  each_line(job, job.outer * job.extent, [&](Index line) {
    const Index k = line % job.extent, opposite = line - k + (k ? job.extent - k : 0);
    const T *own = job.input + line * job.stride, *other = job.input + opposite * job.stride;
    const T a = job.factors[2 * k], b = job.factors[2 * k + 1];
    const T c = job.factors[2 * (job.extent + k)], d = job.factors[2 * (job.extent + k) + 1];
    T *out = job.output + line * job.stride;
    VECTORISE
    for (Index j = 0; j < job.stride / 2; ++j) {
      const Index re = 2 * j, im = re + 1;
      out[re] = a * own[re] - b * own[im] + c * other[re] - d * other[im];
      out[im] = a * own[im] + b * own[re] + c * other[im] + d * other[re];
    }
  });
}
