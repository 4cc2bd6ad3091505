"""Gmsh's types of element, and the tetrahedra that fill each solid."""

import numpy as np

# For each number of corners of a solid (0 for a point, line or face): type:nodes.
_TYPES = {
    0: """15:1 1:2 8:3 26:4 27:5 28:6 62:7 63:8 64:9 65:10 66:11 2:3 9:6 20:9 21:10
        22:12 23:15 24:15 25:21 42:28 43:36 44:45 45:55 46:66 52:18 53:21 54:24 55:27
        56:30 3:4 10:9 16:8 36:16 37:25 38:36 39:12 40:16 41:20 47:49 48:64 49:81 50:100
        51:121 57:24 58:28 59:32 60:36 61:40 140:4""",
    4: """4:4 11:10 29:20 30:35 31:56 32:22 33:28 71:84 72:120 73:165 74:220 75:286
        79:34 80:40 81:46 82:52 83:58 137:16""",
    5: """7:5 14:14 19:13 118:30 119:55 120:91 121:140 122:204 123:285 124:385 125:21
        126:29 127:37 128:45 129:53 130:61 131:69""",
    6: """6:6 13:18 18:15 90:40 91:75 106:126 107:196 108:288 109:405 110:550 111:24
        112:33 113:42 114:51 115:60 116:69 117:78""",
    8: """5:8 12:27 17:20 92:64 93:125 94:216 95:343 96:512 97:729 98:1000 99:32 100:44
        101:56 102:68 103:80 104:92 105:104""",
}
# The faces of a pyramid, a prism and a hexahedron, each in order around it.
_FACES = {
    5: "0123 014 124 234 304",
    6: "012 345 0143 1254 2035",
    8: "0123 4567 0154 1265 2376 3047",
}


def _tables() -> tuple[np.ndarray, np.ndarray]:
    nodes, corners = np.zeros((2, 141), np.int64)
    for n_corners, text in _TYPES.items():
        for entry in text.split():
            kind, n_nodes = map(int, entry.split(":"))
            nodes[kind], corners[kind] = n_nodes, n_corners
    return nodes, corners


NODES, CORNERS = _tables()  # by type; an element lists its corners first


def count_nodes(kind: int) -> int:
    """Return the number of nodes of a type of element."""
    if not 0 < kind < len(NODES) or not NODES[kind]:
        raise ValueError(f"it has elements of the unknown type {kind}")
    return int(NODES[kind])


def split_solids(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut pyramids, prisms or hexahedra into tetrahedra, and give each one's solid.

    Each face is cut from its lowest-numbered corner, so that neighbours agree, and is
    joined to the lowest corner of the solid.
    """
    apex = corners.min(1)
    tets, owners = [], []
    for face in _FACES[corners.shape[1]].split():
        ring = corners[:, [int(k) for k in face]]
        rows = np.flatnonzero(ring.min(1) != apex)
        turn = (ring[rows].argmin(1)[:, None] + np.arange(len(face))) % len(face)
        ring = ring[rows[:, None], turn]
        for k in range(1, len(face) - 1):
            tets.append(np.c_[apex[rows], ring[:, [0, k, k + 1]]])
            owners.append(rows)
    return np.concatenate(tets), np.concatenate(owners)
