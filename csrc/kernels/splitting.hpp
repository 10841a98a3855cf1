// The passes of a splitting between its transforms. Their twins are in plain_splitting.py.

// Move a cell's duals from the new ones towards the reflected ones.
template <class T> void relax_duals(const Pass<T> &job, const Term<T> &term, Cell cell) {
  const T beyond = job.theta - 1;
  for (Index row = 0; beyond != 0 && row < term.components * job.grid.channels; ++row) {
    const Index at = place_of(job.grid, term, cell, row).in_dual;
    T *y = term.y + at;
    const T *reflected = term.extrapolated + at;
    VECTORISE
    for (Index i = 0; i < cell.count; ++i) y[i] += beyond * (reflected[i] - y[i]);
  }
}

// A relaxed dual step at the points; direction = gradient + A^T (2 y_new - y_old).
template <class T> void split(const Pass<T> &job) {
  const auto reflected = [](const Term<T> &term) -> const T * { return term.extrapolated; };
  Walk<T>(job).in_order(
      1,
      [&](int, Cell cell, Scratch<T> &scratch) {
        for (const Term<T> &term : job.terms) {
          ascend_cell<true>(job, term, AtPoint{}, term.y, T{1}, cell, scratch);
          relax_duals(job, term, cell);
        }
      },
      [&](int, Cell first, Scratch<T> &scratch) {
        each_row(job, first,
                 [&](const auto &variable, Index index, Index plane, Cell cell, Index at) {
                   std::copy_n(gradient_plus_adjoint(job, index, plane, reflected, cell, scratch),
                               cell.count, variable.reflected + at);
                 });
      });
}

// Add up visit(the row, the offset in the arrays, the offset in the row, the count) over
// pieces of rows.
template <class T, class Visit> Sums each_piece(const Spectral<T> &job, Visit visit) {
  constexpr Index longest = 1024;  // it sets the order of the sums, and so their last bits
  return sum_chunks(1, job.rows * job.length, job.threads, [&](Index begin, Index count) {
    Sums total{};
    for (Index at = begin, piece = 0; at < begin + count; at += piece) {
      const Index row = at / job.length, within = at - row * job.length;
      piece = std::min({longest, job.length - within, begin + count - at});
      const Sums sums = visit(row, at, within, piece);
      for (std::size_t k = 0; k < total.size(); ++k) total[k] += sums[k];
    }
    return total;
  });
}

template <class T> void spectral_step(const Spectral<T> &job) {
  each_piece(job, [&](Index row, Index at, Index within, Index count) {
    T *step = job.step + at;
    const T *direction = job.direction + at, *along = job.along + within;
    const T stiffness = job.stiffness, relaxation = job.relaxation;
    const T added = stiffness * job.across[row];
    VECTORISE
    for (Index i = 0; i < count; ++i) {
      step[i] -= relaxation * (step[i] + direction[i]) / (1 + stiffness * along[i] + added);
    }
    return Sums{};
  });
}

template <class T> Sums spectral_sums(const Spectral<T> &job) {
  return each_piece(job, [&](Index, Index at, Index within, Index count) {
    const T *step = job.step + at, *direction = job.direction + at, *weights = job.weights + within;
    double moved = 0, residual = 0;
    VECTORISE_SUMS(moved, residual)
    for (Index i = 0; i < count; ++i) {
      const double weight = weights[i], here = step[i], left = here + direction[i];
      moved += weight * here * here;
      residual += weight * left * left;
    }
    return Sums{moved, residual};
  });
}
