"""The operators that a stage may call.

Each computes tensors from tensors and plain values. None touches a file, draws random numbers, returns
uninitialised memory, takes raw strides, or has a result whose shape depends on the data.
"""

import functools
from typing import Any

import torch

from ....base.errors import InputError

_LAYERS = """
    linear bilinear matmul mm bmm mv dot vdot addmm addmv baddbmm einsum tensordot outer
    scaled_dot_product_attention
    conv1d conv2d conv3d convolution conv_transpose1d conv_transpose2d conv_transpose3d
    lstm gru rnn_tanh rnn_relu lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell embedding embedding_bag
    batch_norm instance_norm group_norm layer_norm rms_norm _weight_norm
    max_pool1d max_pool2d max_pool3d max_pool1d_with_indices max_pool2d_with_indices max_pool3d_with_indices
    avg_pool1d avg_pool2d avg_pool3d adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d
    adaptive_max_pool1d adaptive_max_pool2d adaptive_max_pool3d max_unpool2d max_unpool3d
    upsample_nearest1d upsample_nearest2d upsample_nearest3d upsample_linear1d upsample_bilinear2d upsample_bicubic2d
    upsample_trilinear3d _upsample_nearest_exact1d _upsample_nearest_exact2d _upsample_nearest_exact3d
    _upsample_bilinear2d_aa _upsample_bicubic2d_aa grid_sampler affine_grid_generator
    pad constant_pad_nd im2col col2im pixel_shuffle pixel_unshuffle channel_shuffle
    cosine_similarity pairwise_distance cdist
"""
_ACTIVATIONS = """
    relu relu6 leaky_relu prelu rrelu elu selu celu gelu glu silu mish sigmoid log_sigmoid tanh hardtanh hardsigmoid
    hardswish hardshrink softshrink softplus threshold softmax log_softmax
"""
_ARITHMETIC = """
    add sub rsub mul multiply div divide true_divide floor_divide remainder fmod neg abs sign reciprocal square pow
    sqrt rsqrt exp exp2 expm1 log log2 log10 log1p logit logaddexp erf erfc sin cos tan asin acos atan atan2 sinh cosh
    asinh acosh atanh hypot floor ceil round trunc frac clamp clamp_min clamp_max clip maximum minimum lerp addcmul
    addcdiv nan_to_num eq ne lt le gt ge isnan isinf isfinite where logical_and logical_or logical_xor logical_not
    bitwise_and bitwise_or bitwise_xor bitwise_not __and__ __or__ __xor__ __iand__ __ior__ __ixor__
    sum mean prod var std var_mean std_mean min max amin amax aminmax argmin argmax median all any logsumexp cumsum
    cumprod diff norm linalg_norm linalg_vector_norm linalg_cross sort argsort topk
    fft_fft fft_ifft fft_rfft fft_irfft fft_fft2 fft_ifft2 fft_rfft2 fft_irfft2 fft_fftn fft_ifftn fft_rfftn fft_irfftn
    cummax cummin logcumsumexp nansum nanmean count_nonzero kthvalue histc bucketize searchsorted isclose sgn sinc xlogy
    deg2rad rad2deg copysign fmax fmin cross trace kron fake_quantize_per_tensor_affine fake_quantize_per_channel_affine
    hann_window hamming_window blackman_window bartlett_window kaiser_window fft_fftshift fft_ifftshift fft_fftfreq
    fft_rfftfreq istft stft real imag angle complex polar view_as_real view_as_complex
"""
_SHAPES = """
    view view_as reshape reshape_as flatten unflatten squeeze unsqueeze permute transpose swapaxes swapdims t numpy_T
    mT movedim moveaxis expand expand_as broadcast_to broadcast_tensors contiguous clone to _to_copy type_as
    cat concat concatenate stack hstack vstack split split_with_sizes tensor_split chunk unbind meshgrid
    slice select narrow unfold diagonal diag diag_embed flip roll rot90 repeat tile repeat_interleave tril triu
    index index_select index_put index_add gather take_along_dim scatter scatter_add masked_fill one_hot
    scatter_reduce select_scatter slice_scatter atleast_1d atleast_2d atleast_3d column_stack dstack
    copy fill zero zeros ones full eye arange linspace scalar_tensor zeros_like ones_like full_like
    new_zeros new_ones new_full
"""
_NAMES = frozenset((_LAYERS + _ACTIVATIONS + _ARITHMETIC + _SHAPES).split())
# These in-place forms change a tensor's shape rather than its values.
RESHAPES_IN_PLACE = frozenset({"squeeze_", "unsqueeze_", "transpose_", "swapaxes_", "swapdims_", "t_"})


@functools.lru_cache(maxsize=1024)
def find_operator(name: str) -> Any:
    """The ATen overload called `name`, such as `add_.Tensor`, if a stage may call it."""
    family, _, overload = name.partition(".")
    if (family in _NAMES or family.removesuffix("_") in _NAMES) and family not in RESHAPES_IN_PLACE:
        packet = getattr(torch.ops.aten, family, None)
        if packet is not None and overload in packet.overloads():
            operator = getattr(packet, overload)
            if _computes_tensors(operator):
                return operator
    raise InputError(f"The operator {name!r:.80} is not one that a stage may call.")


def _computes_tensors(operator: Any) -> bool:
    # The same names also cover `out=` forms, and TorchScript's built-ins on lists and strings.
    schema = operator._schema
    return (
        bool(schema.returns)
        and all(str(result.type) in ("Tensor", "List[Tensor]") for result in schema.returns)
        and not any(argument.is_out for argument in schema.arguments)
        and torch._C._dispatch_has_kernel(operator.name())
    )
