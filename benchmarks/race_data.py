"""Where the race's pictures and tables come from."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.sparse as sp


@dataclass
class Published:
    """The paper's data if its folder is given, and else scikit-image's and scikit-learn's."""

    folder: Path | None = None

    def photograph(self, size):
        import skimage.data
        from PIL import Image

        if self.folder:
            image = Image.open(self.folder / "cameraman.tiff")
        else:
            image = Image.fromarray(skimage.data.camera())
        return np.asarray(image.resize((size, size), Image.BICUBIC).convert("L"), float) / 255

    def phantom(self, size):
        import skimage.data
        import skimage.transform

        return skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))

    def classes(self):
        """Rows of unit length and their signs: a9a, or odd against even digits."""
        from sklearn.datasets import load_digits, load_svmlight_file
        from sklearn.preprocessing import normalize

        if self.folder:
            features, labels = load_svmlight_file(str(self.folder / "a9a"))
        else:
            features, digits = load_digits(return_X_y=True)
            labels = 2.0 * (digits % 2) - 1
        return normalize(sp.csr_matrix(features)), labels


class Drawn:
    """Pictures that need no package beyond NumPy and SciPy."""

    def photograph(self, size):
        """Discs that hide each other, on a ramp, with a fine texture."""
        random = np.random.RandomState(2)
        down, across = np.indices((size, size)) / size
        picture = 0.3 + 0.4 * down
        for radius in np.geomspace(0.3, 0.02, 60):
            row, column, shade = random.rand(3)
            picture[np.hypot(down - row, across - column) < radius] = 0.1 + 0.8 * shade
        return picture + 0.08 * scipy.ndimage.gaussian_filter(random.randn(size, size), 1.0)

    def phantom(self, size):
        down, across = np.indices((size, size)) / size - 0.5
        return self.photograph(size) * (np.hypot(down / 0.45, across / 0.35) < 1)
