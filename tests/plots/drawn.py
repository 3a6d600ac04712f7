"""Read back what a figure holds."""

from matplotlib.colors import same_color


def lines(ax, colour):
    return [line for line in ax.lines if same_color(line.get_color(), colour)]


def legend_names(figure):
    """As they are printed: matplotlib drops the backslash before a dollar sign."""
    return [text.get_text().replace(r"\$", "$") for text in figure.legends[0].get_texts()]


def band_at(collection, x):
    """The lower and upper edges of a filled band."""
    vertices = collection.get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()
