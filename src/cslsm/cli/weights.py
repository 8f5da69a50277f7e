"""`cslsm weights`, and the downloads of the other commands."""

from cslsm.cli.terminal import progress_bar
from cslsm.solver.settings import Settings


def weights(*names: str) -> None:
    """List the published weights, or download some.

    Parameters
    ----------
    names
        The networks to download: dncnn, ffdnet or drunet.
    """
    from cslsm.denoisers.weights import PUBLISHED, cache_folder, published_on_disk

    for name in names:
        published_on_disk(name)  # refuses other names
        fetch_weights(Settings(denoiser=name, weights="published"))
    for name, (file, _) in PUBLISHED.items():
        print(f"{name:7} {published_on_disk(name) or f'{file} is not here: cslsm weights {name}'}")
    print(f"Downloads go to {cache_folder()}; files in the folder CSLSM_WEIGHTS are used first.")
    print("Each network also has bundled weights, which are the default and need no download.")


def fetch_weights(settings: Settings) -> None:
    """Download the published weights that `settings` need, with a progress bar."""
    from cslsm.denoisers.weights import find_weights, published_on_disk

    name = str(settings.denoiser)
    if settings.resolved().weights == "published" and not published_on_disk(name):
        with progress_bar(f"Downloading {name}") as report:
            find_weights(name, "published", report)
