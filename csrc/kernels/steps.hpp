// The passes over a whole grid. Their twins are the methods of `PlainUpdates`.

// Call visit(variable, its index, the plane, the cell in one channel, its offset in the variable).
template <class T, class Visit> void each_row(const Pass<T> &job, Cell first, Visit visit) {
  for (std::size_t index = 0; index < job.variables.size(); ++index) {
    const Variable<T> &variable = job.variables[index];
    for (Index plane = 0; plane < variable.planes; ++plane) {
      for (Index channel = 0; channel < job.grid.channels; ++channel) {
        const Cell cell = in_channel(job.grid, first, channel);
        visit(variable, static_cast<Index>(index), plane, cell, plane * job.grid.size + cell.begin);
      }
    }
  }
}

template <class T> bool has_box(const Variable<T> &variable) {
  constexpr T infinity = std::numeric_limits<T>::infinity();
  return variable.low.entries || variable.high.entries || variable.low.constant > -infinity ||
         variable.high.constant < infinity;
}

template <class T> void project(T *x, const Variable<T> &variable, Cell cell, Scratch<T> &scratch) {
  if (!has_box(variable)) return;
  const T *low = scratch.row(scratch.low, variable.low, cell.begin);
  const T *high = scratch.row(scratch.high, variable.high, cell.begin);
  VECTORISE
  for (Index i = 0; i < cell.count; ++i) x[i] = clamped(x[i], low[i], high[i]);
}

// out = value - tau * direction. If it `remembers`, the value and the gradient become the last
// ones.
template <class Form, bool remembers, class T>
void move_along(T *out, const Direction<T> &direction, const Variable<T> &variable, Cell cell,
                Index at, Scratch<T> &scratch) {
  const Form along{direction};
  const auto metric = row_of<Form>(scratch, scratch.metric, variable.metric, cell.begin);
  const T tau = variable.tau;
  const T *x = variable.value + at,
          *gradient = variable.gradient ? variable.gradient + at : scratch.zeros();
  T *previous = remembers ? variable.previous + at : nullptr;
  T *previous_gradient = remembers && variable.gradient ? variable.previous_gradient + at
                                                        : scratch.spare(scratch.squares);
  VECTORISE
  for (Index i = 0; i < cell.count; ++i) {
    const T here = x[i], next = here - tau * metric[i] * along.at(i);
    if constexpr (remembers) previous[i] = here, previous_gradient[i] = gradient[i];
    out[i] = next;
  }
}

// out = prox(value - tau * direction), where `out` may be the value. The last updates the L1 dual.
template <bool remembers, class T>
void descend(T *out, const Direction<T> &along, const Variable<T> &variable, bool is_last,
             Cell cell, Index at, Scratch<T> &scratch) {
  static constexpr std::array by_tap_count{move_along<KnownDirection<0, T>, remembers, T>,
                                           move_along<KnownDirection<1, T>, remembers, T>,
                                           move_along<KnownDirection<2, T>, remembers, T>,
                                           move_along<KnownDirection<3, T>, remembers, T>,
                                           move_along<KnownDirection<4, T>, remembers, T>};
  const auto move = !is_plane(along, variable) ? by_tap_count[along.count]
                    : is_gated(along.taps[0], scratch)
                        ? move_along<PlaneDirection<true, T>, remembers, T>
                        : move_along<PlaneDirection<false, T>, remembers, T>;
  move(out, along, variable, cell, at, scratch);
  const T tau = variable.tau;
  if (tau == 0) return;
  if (variable.threshold.entries || variable.threshold.constant > 0 || variable.threshold_dual) {
    const T *metric = scratch.row(scratch.metric, variable.metric, cell.begin);
    const T *radius = scratch.row(scratch.threshold, variable.threshold, cell.begin);
    if (T *y =
            is_last && variable.threshold_dual ? variable.threshold_dual + cell.begin : nullptr) {
      VECTORISE
      for (Index i = 0; i < cell.count; ++i) {
        y[i] = clamped(out[i] / (tau * metric[i]), -radius[i], radius[i]);
      }
    }
    VECTORISE
    for (Index i = 0; i < cell.count; ++i) {
      const T threshold = tau * metric[i] * radius[i];
      out[i] -= clamped(out[i], -threshold, threshold);
    }
  }
  project(out, variable, cell, scratch);
}

template <class T> void remember(const Variable<T> &variable, Index at, Index count) {
  std::copy_n(variable.value + at, count, variable.previous + at);
  if (variable.gradient)
    std::copy_n(variable.gradient + at, count, variable.previous_gradient + at);
}

struct AtPoint {
  template <class T> Plain<T> operator()(const Variable<T> &variable) const {
    return {variable.point};
  }
};

// x + theta (x - previous), or else the point. One type for both halves what must be compiled.
template <class T> struct AtExtrapolation {
  std::optional<T> theta;
  Extrapolated<T> operator()(const Variable<T> &variable) const {
    return theta ? Extrapolated<T>{variable.value, variable.previous, *theta}
                 : Extrapolated<T>::of(variable.point);
  }
};

template <class T> const T *y_of(const Term<T> &term) { return term.y; }
template <class T> const T *start_of(const Term<T> &term) {
  return term.start ? term.start : term.y;
}

// The three updates of the paper's Algorithm 1.
template <class T> void primal_dual(const Pass<T> &given) {
  const AtExtrapolation<T> x_tilde{given.theta};
  const Pass<T> job = with_weights(given, x_tilde, y_of<T>);
  Walk<T>(job).in_order(
      1,
      [&](int, Cell cell, Scratch<T> &scratch) {
        for (const Term<T> &term : job.terms) {
          ascend_cell<false>(job, term, x_tilde, term.y, T{0}, cell, scratch);
        }
      },
      [&](int, Cell first, Scratch<T> &scratch) {
        each_row(job, first,
                 [&](const auto &variable, Index index, Index plane, Cell cell, Index at) {
                   const auto along = direction_of(job, index, plane, y_of<T>, cell, scratch);
                   descend<true>(variable.value + at, along, variable, true, cell, at, scratch);
                 });
      });
  project_sets(job, &Variable<T>::value);
}

// Whether a stage must end everywhere before the next can begin.
template <class T> bool has_barriers(const Pass<T> &job) {
  const auto has_set = [](const Variable<T> &variable) { return variable.set.has_value(); };
  const auto has_bound = [](const Term<T> &term) { return term.bound >= 0; };
  return std::any_of(job.variables.begin(), job.variables.end(), has_set) ||
         std::any_of(job.terms.begin(), job.terms.end(), has_bound);
}

// One sweep of FISTA on the dual for each momentum; `point` ends as the primal point of y.
template <class T> void sweep(const Pass<T> &given) {
  Pass<T> job = given;
  const int count = static_cast<int>(job.momenta.size());
  const auto find_point = [&](int pass, Cell first, Scratch<T> &scratch) {
    const bool is_last = pass + 1 == count;
    const auto dual_of = [=](const Term<T> &term) {
      return pass < 0 ? start_of(term) : is_last ? term.y : term.extrapolated;
    };
    each_row(job, first, [&](const auto &variable, Index index, Index plane, Cell cell, Index at) {
      const auto along = direction_of(job, index, plane, dual_of, cell, scratch);
      descend<false>(variable.point + at, along, variable, is_last, cell, at, scratch);
    });
  };
  const auto step_duals = [&](int pass, Cell cell, Scratch<T> &scratch) {
    for (const Term<T> &term : job.terms) {
      const T *start = pass ? term.extrapolated : start_of(term);
      ascend_cell<true>(job, term, AtPoint{}, start, job.momenta[pass], cell, scratch);
    }
  };
  const Walk<T> walk(job);
  for (int pass = -1; pass < (has_barriers(given) ? count : 0); ++pass) {
    if (pass >= 0) {
      const auto start = [=](const Term<T> &term) {
        return pass ? term.extrapolated : start_of(term);
      };
      job.terms = with_weights(job, AtPoint{}, start).terms;
      walk.each([&](Cell cell, Scratch<T> &scratch) { step_duals(pass, cell, scratch); });
    }
    walk.each([&](Cell cell, Scratch<T> &scratch) { find_point(pass, cell, scratch); });
    project_sets(job, &Variable<T>::point);
  }
  if (count > 0 && !has_barriers(given)) walk.in_order(count, step_duals, find_point);
}

template <bool in_metric, class T>
void add_primal_sums(Sums &sums, const Variable<T> &variable, Cell cell, Index at) {
  const T *x = variable.point + at, *z = variable.value + at,
          *extrapolation = variable.extrapolation + at;
  const T *metric = in_metric ? variable.metric.entries + cell.begin : nullptr;
  double moved = 0, along = 0, extrapolated = 0, size = 0;
  VECTORISE_SUMS(moved, along, extrapolated, size)
  for (Index i = 0; i < cell.count; ++i) {
    const double here = x[i], step = x[i] - z[i], beyond = extrapolation[i];
    double inverse = 1;
    if constexpr (in_metric) inverse = 1 / metric[i];
    moved += step * step * inverse;
    along += step * beyond * inverse;
    extrapolated += beyond * beyond * inverse;
    size += here * here * inverse;
  }
  sums[1] += moved, sums[2] += along, sums[3] += extrapolated, sums[4] += size;
}

// Give a term with a bound the weight that its duals show. Return what its gap then lacks.
template <class T> double weigh_bound(const Pass<T> &job, Term<T> &term) {
  const std::vector<T> lengths = group_lengths(job, term, AtPoint{}, term.y, T{0});
  term.radius = {nullptr, *std::max_element(lengths.begin(), lengths.end())};
  Term<T> plain = term;
  plain.y = nullptr;
  const Sums value = Walk<T>(job).sum([&](Cell cell, Scratch<T> &scratch) {
    return Sums{value_of(job, plain, AtPoint{}, cell, scratch)};
  });
  return std::abs(value[0] - double{term.radius.constant} * term.bound);
}

// `ProxSums` at the points, but for a factor sigma on the last. Without `extrapolation`: the gap.
template <class T> Sums prox_sums(const Pass<T> &given) {
  Pass<T> job = given;
  double slack = 0;
  for (Term<T> &term : job.terms) slack += term.bound < 0 ? 0 : weigh_bound(job, term);
  Sums total = Walk<T>(job).sum([&](Cell first, Scratch<T> &scratch) {
    Sums sums{};
    for (const Term<T> &term : job.terms) {
      const auto [gap, size] = gap_of(job, term, AtPoint{}, first, scratch);
      sums[0] += gap, sums[5] += size;
    }
    each_row(job, first, [&](const auto &variable, Index, Index, Cell cell, Index at) {
      if (!variable.extrapolation) return;
      const auto add =
          variable.metric.entries ? add_primal_sums<true, T> : add_primal_sums<false, T>;
      add(sums, variable, cell, at);
    });
    return sums;
  });
  total[0] += slack;
  return total;
}

// Move past the points, by `theta` times their distance from the last ones.
template <class T> void extrapolate(const Pass<T> &job) {
  Walk<T>(job).each([&](Cell first, Scratch<T> &scratch) {
    each_row(job, first, [&](const auto &variable, Index, Index, Cell cell, Index at) {
      remember(variable, at, cell.count);
      const T *x = variable.point + at, push = variable.tau == 0 ? 0 : job.theta;
      T *z = variable.value + at, *extrapolation = variable.extrapolation + at;
      VECTORISE
      for (Index i = 0; i < cell.count; ++i) z[i] = x[i] + push * (x[i] - z[i] + extrapolation[i]);
      if (push != 0) project(z, variable, cell, scratch);
      VECTORISE
      for (Index i = 0; i < cell.count; ++i) extrapolation[i] = z[i] - x[i];
    });
  });
  for (const Variable<T> &variable : job.variables) {
    if (!variable.set || variable.tau == 0 || job.theta == 0) continue;
    project_onto(*variable.set, variable.value, job.threads);
    for (Index i = 0; i < job.grid.size; ++i)
      variable.extrapolation[i] = variable.value[i] - variable.point[i];
  }
}

// y = prox(start + sigma A point), for a block whose other terms have no kernel.
template <class T> void ascend(const Pass<T> &given) {
  const Pass<T> job = with_weights(given, AtExtrapolation<T>{}, start_of<T>);
  Walk<T>(job).each([&](Cell cell, Scratch<T> &scratch) {
    for (const Term<T> &term : job.terms) {
      ascend_cell<false>(job, term, AtExtrapolation<T>{}, start_of(term), T{0}, cell, scratch);
    }
  });
}

// point = gradient + A^T y.
template <class T> void adjoint(const Pass<T> &job) {
  Walk<T>(job).each([&](Cell first, Scratch<T> &scratch) {
    each_row(job, first, [&](const auto &variable, Index index, Index plane, Cell cell, Index at) {
      std::copy_n(gradient_plus_adjoint(job, index, plane, y_of<T>, cell, scratch), cell.count,
                  variable.point + at);
    });
  });
}

// The terms' value at the points.
template <class T> double penalty(const Pass<T> &job) {
  return Walk<T>(job).sum([&](Cell cell, Scratch<T> &scratch) {
    Sums sums{};
    for (const Term<T> &term : job.terms) {
      sums[0] += value_of(job, term, AtPoint{}, cell, scratch);
    }
    return sums;
  })[0];
}
