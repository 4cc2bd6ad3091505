"""The tissue of each label that FreeSurfer, FastSurfer, SynthSeg and SAMSEG know.

The numbers are those of FreeSurferColorLUT.txt.
"""

from .label_image import FREESURFER


def _numbers(text: str) -> list[int]:
    """Read numbers, and ranges such as 3-7."""
    ends = [word.split("-") for word in text.split()]
    return [n for each in ends for n in range(int(each[0]), int(each[-1]) + 1)]


LESIONS = _numbers("25 57 168 600")  # drawn lesions, haematoma and tumour

_WHITE = {
    "interior, by myelin": "73 74 159-162 219 223 703",
    "signal abnormalities, and SAMSEG's lesions": "86-88 99 100 109 498 499",
    "brainstem and spinal cord": "126 170 171 173-175 177 178 267 7100 7101",
    "capsule, corpus callosum and fornix": "155-158 192 250 508 558 821 822 853",
    "of the hippocampus": "196 200-202 212 501 503 551 553",
    "of the cerebellum": "690 691",
    "optic nerve and tract, and commissure": "930 961 962 964 965 967-969 971 972",
    "parcels": "3000-3299 4000-4299 5001 5002 13100-13299 14100-14299",
    "tracts": "5100-5399 6000-6099",
}
_GRAY = {
    "cortex by region": "1 40 19 20 55 56 32-39 64-71 83 84 180 181 220 400-439 702",
    "parcels": "1000-1299 2000-2299 9000-9099 9500-9599 11100-11399 12100-12399",
    "cerebellum": "6 45 166 172 179 182-184 601-628 640-679",
    "deep nuclei": "27 59 96 97 136-139 163 164 169 176 218 7001-7020 8001-8299",
    "hippocampus": "194 195 198 199 203-211 214 216 217 222 225-246",
    "hippocampus, by side": "500 502 504 506 507 550 552 554 556 557",
    "hypothalamus and limbic nuclei": "801-810 819 820 843 844 865 866 869 870",
    "glands, and FastSurfer's hypothalamus": "883 900 903 963 966 973-987",
    "signal abnormalities": "80-82 101-108 110-117",
    "undetermined": "21-23 29 61 999",
}
_CSF = {
    "ventricles and fissures": "75 76 193 197 213 215 221 505 555 701 970",
    "around vessels, and around the brain": "30 62 98 122 257",
}
_SCALP = {
    "soft": "118-120 123-125 127 128 131-133 148 150 152-154 167 258 907-909 911",
    "eyes": "134 140 143-145 151 259 265 266",
}
_MORE = {
    "white": _WHITE.values(),
    "gray": _GRAY.values(),
    "csf": _CSF.values(),
    "skull": ["121 129 135 146 147 149 165 260 915"],
    "spongy_bone": ["142 916"],
    "scalp": _SCALP.values(),
    "blood": ["902 914"],
    "air": ["130 224 256 262-264"],
}
ALL_FREESURFER = {
    tissue: FREESURFER.get(tissue, []) + _numbers(" ".join(texts))
    for tissue, texts in _MORE.items()
}
ALL_FREESURFER["gray"] += LESIONS
