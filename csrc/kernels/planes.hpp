// Plain 2-D TV, away from the first and last rows. Its loops then fit in the processor's registers.

template <class T> struct Uniform {
  T value;
  T operator[](Index) const { return value; }
};

// The values as a row, or as one number if the `Form` of the loop promises that.
template <class Form, class T>
auto row_of(Scratch<T> &scratch, typename Scratch<T>::Constant which, const Values<T> &values,
            Index begin) {
  if constexpr (Form::is_uniform) {
    return Uniform<T>{values.constant};
  } else {
    return scratch.row(which, values, begin);
  }
}

template <class T, class Source> struct PlaneImage {
  static constexpr Index rows = 2;
  static constexpr bool is_uniform = true;
  Source x;
  const T *inside;
  Index stride;
  T down, across;

  template <Index row> T at(Index i) const {
    if constexpr (row == 0) return down * (x[i + stride] - x[i]);
    return row == 1 ? across * inside[i] * (x[i + 1] - x[i]) : 0;
  }
};

template <class T, class Source>
std::optional<PlaneImage<T, Source>> as_plane(const Image<2, 1, T, Source> &image,
                                              const Term<T> &term, const Scratch<T> &scratch) {
  const auto &[down, across] = image.taps;
  const bool is_gradient = down.x.x == across.x.x && down.shift > 0 && across.shift == 1;
  const bool is_uniform = !term.radius.entries && !term.metric.entries;
  if (!is_gradient || !is_uniform || down.inside != scratch.interior.ones()) return {};
  return PlaneImage<T, Source>{down.x, across.inside, down.shift, down.factor, across.factor};
}

template <class T> struct PlaneDirection : Direction<T> {
  static constexpr bool is_uniform = true;
  T at(Index i) const {
    const auto &down = this->taps[0], &across = this->taps[1];
    return this->start[i] + down.factor * (down.y_before[i] - down.y[i]) +
           across.factor *
               (across.inside_before[i] * across.y[i - 1] - across.inside[i] * across.y[i]);
  }
};

template <class T>
bool is_plane(const Direction<T> &along, const Variable<T> &variable, const Scratch<T> &scratch) {
  if (along.count != 2 || variable.metric.entries) return false;
  const auto &down = along.taps[0], &across = along.taps[1];
  const T *ones = scratch.interior.ones();
  return down.inside == ones && down.inside_before == ones && down.keep == 1 &&
         across.y - across.y_before == 1;
}
