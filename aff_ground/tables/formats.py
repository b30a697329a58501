"""What a file's extension promises, so that no output is written under another format's name."""

from pathlib import Path

from aff_onboard.errors import InputError

_EXTENSIONS = {
    "CSV": ".csv",
    "HTML": ".html .htm .xhtml",
    "XML": ".xml",
    "TOML": ".toml",
    "PNG": ".png",
    "JSON": ".json .jsonl .ndjson",
    "a CCSDS message": ".oem .aem .opm .apm .omm .ocm .acm .tdm .ndm .kvn",
    "an ephemeris or a receiver's file": ".sp3 .bsp .spk .tle .rnx .ubx .rtcm .rtcm3 .nmea",
    "a recording": ".mcap .bag",
    "tab-separated text": ".tsv .tab",
    "Parquet": ".parquet .parq .pq",
    "a spreadsheet": ".xlsx .xlsm .xlsb .xls .ods",
    "a binary data file": ".arrow .feather .orc .avro .h5 .hdf .hdf5 .nc .cdf .fits .mat .npy .npz .pkl .pickle "
    ".msgpack .db .sqlite .sqlite3 .duckdb .zarr .rds",
    "YAML": ".yaml .yml",
    "a document": ".pdf .doc .docx .odt .rtf .pptx .md .tex .ipynb",
    "another kind of picture": ".jpg .jpeg .gif .svg .eps .ps .tif .tiff .bmp .webp",
    "a compressed file": ".gz .tgz .bz2 .xz .zst .lz4 .zip .7z .tar",
}
_PROMISED = {extension: name for name, extensions in _EXTENSIONS.items() for extension in extensions.split()}
_INSTEAD = {
    "a CCSDS message": "; `aff ccsds export` makes OEM and AEM files from estimates",
    "a compressed file": ", and compress it afterwards",
}


def require_format(path: Path, written: str | None) -> None:
    """`written` is a format above, or None for a folder. An extension that promises nothing, such as .dat, passes."""
    if (promised := _PROMISED.get(path.suffix.lower(), written)) == written:
        return
    stem = path.stem if Path(path.stem).suffix.lower() not in _PROMISED else Path(path.stem).stem
    name = stem if written is None else stem + _EXTENSIONS[written].split()[0]
    raise InputError(
        f"{path}: {path.suffix} promises {promised}, but this output is {written or 'a folder'}; "
        f"name it {name}{_INSTEAD.get(promised or '', '')}"
    )
