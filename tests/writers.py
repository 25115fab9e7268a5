"""Files as other programs write them."""

import h5py
import numpy as np
import scipy.sparse as sp


def petsc_bytes(M, index=">i4", scalar=">f8"):
    if not sp.issparse(M):
        head = [1211214, len(M)] if M.ndim == 1 else [1211216, *M.shape, -1]
        return np.array(head, index).tobytes() + M.astype(scalar).tobytes()
    M = M.tocsr()
    head = np.concatenate([[1211216, *M.shape, M.nnz], np.diff(M.indptr), M.indices])
    return head.astype(index).tobytes() + M.data.astype(scalar).tobytes()


def save_mat73(path, variables):
    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, content in value.items():
                put(item, field, content)
        elif sp.issparse(value):
            item, kind, value = group.create_group(name), "double", value.tocsc()
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item["jc"], item["ir"] = value.indptr.astype("u8"), value.indices.astype("u8")
            item["data"] = value.data
        elif value.size:
            item, kind = group.create_dataset(name, data=value.T), "double"
        else:
            item, kind = group.create_dataset(name, data=np.zeros(2, "u8")), "double"
            item.attrs["MATLAB_empty"] = np.uint8(1)
        item.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def matrix_market(M):
    if sp.issparse(M):
        M = M.tocoo()
        lines = [f"{i + 1} {j + 1} {v:.16e}" for i, j, v in zip(M.row, M.col, M.data, strict=True)]
        head = f"coordinate real general\n% a comment\n{M.shape[0]} {M.shape[1]} {M.nnz}"
    else:
        lines = [f"{v:.16e}" for v in M.T.ravel()]
        head = f"array real general\n{M.shape[0]} {M.shape[1]}"
    return "\n".join([f"%%MatrixMarket matrix {head}", *lines, ""])


def harwell_boeing(M, symmetric=False, per_line=3, rutherford=False, packed=False):
    """With ``packed``, the fields are so narrow that no blank stands between them."""
    M = sp.csc_matrix(sp.tril(M) if symmetric else M)
    digits, width = (len(str(max(M.nnz + 1, M.shape[0]))), 24) if packed else (8, 26)

    def lines(words):
        return ["".join(words[k : k + per_line]) for k in range(0, len(words), per_line)]

    sections = [lines([f"{i + 1:{digits}d}" for i in part]) for part in (M.indptr, M.indices)]
    sections.append(lines([f"{v:{width}.16e}".replace("e", "D") for v in M.data]))
    counts = [sum(map(len, sections)), *map(len, sections)] + ([] if rutherford else [0])
    kind = "RSA" if symmetric else "RUA" if M.shape[0] == M.shape[1] else "RRA"
    head = [
        "A title".ljust(72) + "KEY",
        "".join(f"{count:14d}" for count in counts),
        (kind.lower() if rutherford else kind).ljust(14)
        + "".join(f"{size:14d}" for size in (*M.shape, M.nnz, 0)),
        f"({per_line}I{digits})".ljust(16) * 2 + f"(1P,{per_line}D{width}.16)",
    ]
    return "\n".join([*head, *(line for section in sections for line in section), ""])


def triplets(M, labels=None, separator=" "):
    """With labels, in Abaqus's five columns."""
    M = sp.coo_matrix(M)
    names = [f"{node},{dof}" for node, dof in labels] if labels else range(1, M.shape[0] + 1)
    separator = ", " if labels else separator
    entries = zip(M.row, M.col, M.data, strict=True)
    return "".join(f"{names[i]}{separator}{names[j]}{separator} {v:.16e}\n" for i, j, v in entries)
