"""Write a scan as a Siemens VE or VB file would hold it."""

import struct

import numpy as np
from twixtools.mdh_def import Channel_header, Scan_header, VB17_header

ACQEND, NOISEADJSCAN = 1, 1 << 25


def block(mask, data, channels, line=0, echo=0, centre=0, is_vb=False):
    data = np.asarray(data, "<c8")
    head = (VB17_header if is_vb else Scan_header)(UsedChannels=len(data), SamplesInScan=data.shape[1])
    head.EvalInfoMask, head.CenterLin = mask, centre
    head.FlagsAndDMALength = 192 + len(data) * (32 + 8 * data.shape[1])
    head.CenterCol, head.Counter.Lin, head.Counter.Eco, head.SliceData.Quaternion[0] = data.shape[1] // 2, line, echo, 1
    if is_vb:  # each channel has the whole header
        return b"".join(
            bytes(head)[:-4] + struct.pack("<HH", n, 0) + row.tobytes() for n, row in zip(channels, data, strict=True)
        )
    heads = (Channel_header(ChannelId=number) for number in channels)
    return bytes(head) + b"".join(bytes(one) + samples.tobytes() for one, samples in zip(heads, data, strict=True))


def measurement(ascconv, parameters, blocks, is_vb=False):
    texts = {
        "Config": "".join(f'<ParamString."{name}"> {{ "{value}" }}\n' for name, value in parameters.items()),
        "MeasYaps": "### ASCCONV BEGIN ###\n"
        + "".join(f"{k} = {v}\n" for k, v in ascconv.items())
        + "\n### ASCCONV END ###",
    }
    header = b"".join(
        name.encode() + b"\0" + struct.pack("<I", len(text)) + text.encode() for name, text in texts.items()
    )
    return (
        struct.pack("<II", 8 + len(header), len(texts))
        + header
        + b"".join(blocks)
        + block(ACQEND, [[0] * 16], [0], is_vb=is_vb)
    )


def write_twix(path, stream, shape, te_ms, noise, protocol=(), config=(), first=(), last_mask=0, is_vb=False):
    """A slice of 2 x 2 x 5 mm voxels, after an adjustment that has the channels of `noise` in reverse.

    `protocol` and `config` change its header, and the blocks `first` come before its lines.
    """
    (ny, nx), channels = shape, range(len(noise))
    adjustment = measurement({"tProtocolName": '"AdjCoilSens"'}, {}, [block(NOISEADJSCAN, noise[::-1], channels[::-1])])
    ascconv = {"tProtocolName": '"dixon"', "lContrasts": len(te_ms), "sRXSPEC.alDwellTime[0]": 2500}
    ascconv |= {f"alTE[{echo}]": round(1e3 * te) for echo, te in enumerate(te_ms)}
    ascconv |= {"sKSpace.ucTrajectory": 1, "sKSpace.lPhaseEncodingLines": ny}
    sizes = {"ReadoutFOV": 2 * nx, "PhaseFOV": 2 * ny, "Thickness": 5}
    ascconv |= {f"sSliceArray.asSlice[0].d{name}": mm for name, mm in sizes.items()}
    parameters = {"lFrequency": 127732434, "flReadoutOSFactor": 1, "PatientName": "Secret^Name"}
    parameters |= dict.fromkeys(["NImageCols", "iNoOfFourierColumns"], nx)
    parameters |= dict.fromkeys(["NImageLins", "iPEFTLength", "iNoOfFourierLines"], ny)
    places = zip(stream.data, stream.lines, stream.index["contrast"], strict=True)
    masks = [0] * (len(stream.data) - 1) + [last_mask]
    lines = [
        block(mask, data, channels, line, echo, ny // 2, is_vb)
        for mask, (data, line, echo) in zip(masks, places, strict=True)
    ]
    scan = measurement(ascconv | dict(protocol), parameters | dict(config), [*first, *lines], is_vb)
    table = struct.pack("<IIIIQQ128xIIQQ", 0, 2, 1, 1, 10240, len(adjustment), 2, 2, 10240 + len(adjustment), len(scan))
    path.write_bytes(scan if is_vb else table.ljust(10240, b"\0") + adjustment + scan)
    return path
