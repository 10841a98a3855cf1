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

template <class T>
void split_box(const Variable<T> &variable, T relaxation, Cell cell, Scratch<T> &scratch) {
  const T *low = scratch.row(scratch.low, variable.low, cell.begin);
  const T *high = scratch.row(scratch.high, variable.high, cell.begin);
  const T *x = variable.point + cell.begin, sigma = variable.box_sigma, inverse = 1 / sigma;
  T *y = variable.box_dual + cell.begin, *direction = variable.reflected + cell.begin;
  VECTORISE
  for (Index i = 0; i < cell.count; ++i) {
    const T pushed = x[i] + inverse * y[i];
    const T change = sigma * (pushed - clamped(pushed, low[i], high[i])) - y[i];
    direction[i] += y[i] + 2 * change;
    y[i] += relaxation * change;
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
                   if (variable.box_dual) split_box(variable, job.theta, cell, scratch);
                 });
      });
}

// Add up visit(the row, the offset in the arrays, the offset in the row, the count, the curvatures)
// over pieces of rows.
template <class T, class Visit> Sums each_piece(const Spectral<T> &job, Visit visit) {
  constexpr Index longest = 1024;
  const std::vector<T> uniform(longest, job.curvature.constant);
  return sum_chunks(1, job.rows * job.length, job.threads, [&](Index begin, Index count) {
    Sums total{};
    for (Index at = begin, piece = 0; at < begin + count; at += piece) {
      const Index row = at / job.length, within = at - row * job.length;
      piece = std::min({longest, job.length - within, begin + count - at});
      const T *curvature = job.curvature.entries ? job.curvature.entries + at : uniform.data();
      const Sums sums = visit(row, at, within, piece, curvature);
      for (std::size_t k = 0; k < total.size(); ++k) total[k] += sums[k];
    }
    return total;
  });
}

template <class T> void spectral_step(const Spectral<T> &job) {
  each_piece(job, [&](Index row, Index at, Index within, Index count, const T *curvature) {
    T *step = job.step + at;
    const T *direction = job.direction + at, *along = job.along + within;
    const T floor = job.floor, tau = job.tau, stiffness = job.stiffness,
            relaxation = job.relaxation;
    const T added = stiffness * job.across[row] + job.box_stiffness;
    VECTORISE
    for (Index i = 0; i < count; ++i) {
      const T metric = curvature[i] + floor;
      step[i] -= relaxation * (metric * step[i] + tau * direction[i]) /
                 (metric + stiffness * along[i] + added);
    }
    return Sums{};
  });
}

template <class T> Sums spectral_sums(const Spectral<T> &job) {
  return each_piece(job, [&](Index, Index at, Index within, Index count, const T *curvature) {
    const T *step = job.step + at, *direction = job.direction + at, *start = job.start + at;
    const T *weights = job.weights + within, floor = job.floor;
    const double tau = job.tau;
    double moved = 0, along = 0, started = 0, residual = 0, pushed = 0;
    VECTORISE_SUMS(moved, along, started, residual, pushed)
    for (Index i = 0; i < count; ++i) {
      const T metric = curvature[i] + floor;
      const double heavy = weights[i] * metric, light = weights[i] / metric;
      const double here = step[i], before = start[i], push = tau * direction[i];
      const double left = metric * here + push;
      moved += heavy * here * here;
      along += heavy * here * before;
      started += heavy * before * before;
      residual += light * left * left;
      pushed += light * push * push;
    }
    return Sums{moved, along, started, residual, pushed};
  });
}
