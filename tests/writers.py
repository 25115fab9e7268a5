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
