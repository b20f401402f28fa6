"""Which format a file has, told by its first bytes rather than by its suffix."""

import re

from fairminmax.errors import InputError

_READ = {
    "Parquet": rb"PAR1[\x15\x19]",
    "Feather": rb"ARROW1\0\0|FEA1.*FEA1\Z|\xff\xff\xff\xff...\0.\0\0\0",
    "a workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\0\x01]",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{40}ASCII SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_AS_CSV = "Save the table as CSV or Parquet."
_UNPACK = "Unpack it, and name the table inside."
_NOT_READ = {
    rb"RD[ABX][23]\n": ("an R workspace (.RData)", "In R, save the table with write.csv."),
    rb"[ABX]\n\0\0\0[\x02\x03]": ("an R object (.rds)", "In R, save it with write.csv."),
    rb"SQLite format 3\0": ("an SQLite database", "Export one of its tables as CSV."),
    rb".{8}DUCK.\0": ("a DuckDB database", "Export one of its tables as CSV or Parquet."),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", "Export one of its tables as CSV."),
    rb"\x89HDF\r\n": ("an HDF5 file", _AS_CSV),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", "In MATLAB, save the table with writetable."),
    rb"\x93NUMPY": ("a NumPy array", "Pass it to MinMaxClassifier in Python, or save it as CSV."),
    rb"\x80[\x02-\x05]": ("a Python pickle, which is not opened because it can run code", _AS_CSV),
    rb"ORC.*\x03ORC.\Z": ("an ORC file", _AS_CSV),
    rb"Obj\x01": ("an Avro file", _AS_CSV),
    rb"\0{12}\xc2\xea\x81\x63": ("a SAS catalogue of value labels", "Name the .sas7bdat file."),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "In SAS, save the table as .sas7bdat or CSV."),
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{3}\0": ("a dBase file (.dbf)", _AS_CSV),
    rb"%PDF": ("a PDF document", _AS_CSV),
    rb"\{\\rtf": ("an RTF document", _AS_CSV),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("an image", "Name a table that lists images' paths."),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the table with git lfs pull."),
}
_TEXT = {
    "JSON": rb'(?:\s|(?://|#|```)[^\r\n]*+)*+(\[\s*[\[{\]]|\{\s*["}])',
    "ARFF": rb"(?:\s|%[^\r\n]*+)*+@relation\s",
    "HTML": rb"\s*<(!doctype html|html|table)",
    "XML": rb"\s*<(\?xml|!doctype)",
}


def binary_format(content: bytes) -> str | None:
    """The binary format that `content` has, or None for text. One that is not read is named."""
    for name, start in _READ.items():
        if re.match(start, content, re.DOTALL):
            return name
    for start, (what, remedy) in _NOT_READ.items():
        if re.match(start, content, re.DOTALL):
            raise InputError(f"This is {what}; fairminmax does not read that format. {remedy}")
    return None


def text_format(text: bytes) -> str:
    """Which of "JSON", "ARFF" and "a text file" the UTF-8 `text` is."""
    name = next((n for n, start in _TEXT.items() if re.match(start, text, re.IGNORECASE)), None)
    if name in ("HTML", "XML"):
        raise InputError(f"This is {name}; fairminmax does not read that format. {_AS_CSV}")
    return name or "a text file"
