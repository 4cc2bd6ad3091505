"""The package's advice, in the words of the command line."""

import re
from collections.abc import Collection

# The package advises in Python's words. An argument that has a flag of the same name is
# translated by rule; these patterns are for the rest.
_PHRASES = {
    r"\bmeg=False": "--eegonly",
    r"\beeg=False": "--megonly",
    r" or skull_holes\b": "",
    r"pass it to make_aniso_bem_model as tissues": "give it as --tissues",
    r"Check (?:its|the) convention(?=,? or|\.)": "Check --labels",
    r"give a dict from each label[^.]*\.conventions [^.]*": "list each as 1=white",
    r"as in conductivity=\{'([^']*)': 0\.5\}": r"as in --sigma \1=0.5",
    r" \(see Segmentation\.plot\)": "",
    r"in model\.plot\(\)": "with --report",
    r"transform's convention": "registration_convention",
    r"Leave (?:the )?(convention|kind) out": r"Drop --\1",
    r"Pass the convention": "Pass the --convention",
    r"Pass subject\b": "Pass --subject",
    r"\bconvention and bvec_frame": "--convention and bvec_frame",
    r"Check subject and": "Check --subject and",
    r"Check trans\b": "Check --trans",
    r"another ico or spacing": "another --ico or --spacing",
    r"Halving the spacing": "Halving --spacing",
    r"with mindist\b(?!=)": "with --mindist",
    r"\bregister_tensors\b": "--register",
    r"\bfit_tensors\b": "--dwi",
    r"TensorVolume\.transform|(?<= )\.transform\(\)": "--registration",
    r"TensorVolume\.plot": "the picture of --report",
    r"look at (?:its|the) picture": r"\g<0> (--report)",
    r"Give three conductivities or, in from_surfaces, [^.]*": "Drop --homog",
    r" and skull_holes need": " needs",
    r"Make one with brain, skull and scalp": "Drop --homog",
    r" If its outer surface is meant as the scalp[^.]*\.": "",
    r",? or give an image that [^.]*": "",
    r", or pass mne\.read_bem_surfaces\(file\) to \S+": ".",
    r"If it was drawn on the diffusion scan, .* array": "Check that it is this scan's",
    r" \(numpy\.unique [^)]*\)": "",
    r"Or call set_bipolar_reference with": "Or, in Python, call it with",
}
_ARGUMENT = re.compile(
    r"""(?P<verb>[Pp]ass )?(?<![^\s(])(?P<name>[a-z][a-z_]*)"""
    r"""(?:=(?P<value>'[^']*'|"[^"]*"|[-+]?\w+(?:[.+-]\w+)*|)|(?=[.,;:)]*(?:\s|$)))"""
)


def in_flags(message: object, options: Collection[str]) -> str:
    """Put a message on one line, with the flags of these options for Python's names."""

    def flag(found: re.Match[str]) -> str:
        verb, name, value = found["verb"] or "", found["name"], found["value"]
        # Without a value, a name may be a plain word, such as "mask" or "report".
        if name not in options or (value is None and "_" not in name):
            return found[0]
        word = f"--{name.replace('_', '-')}"
        if value == "False":
            return (
                f"{verb.replace('Pass', 'Drop').replace('pass', 'drop') or 'no '}{word}"
            )
        if value in (None, "", "True"):
            return verb + word
        return f"{verb}{word} " + ("none" if value == "None" else value.strip("'\""))

    line = " ".join(str(message).split())
    for pattern, words in _PHRASES.items():
        line = re.sub(pattern, words, line)
    if "pipeline" in options and "ico" not in options:  # the command that registers
        line = line.replace("--register", "this command")
    return _ARGUMENT.sub(flag, line)
