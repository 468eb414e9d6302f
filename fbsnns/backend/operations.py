"""Which of TensorFlow's operations a stored graph may hold. None reaches a file or Python."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# XLA compiles these and their gradients, so a graph of them alone needs no trial.
COMMON = _names("""
    Abs AddN AddV2 BiasAdd BroadcastTo Cast ConcatV2 Const Cos Cosh EnsureShape Equal Erf Erfc Exp
    ExpandDims Expm1 Fill Greater GreaterEqual Identity Less LessEqual Log Log1p LogicalAnd
    LogicalNot LogicalOr MatMul Max Maximum Mean Min Minimum Mul Neg NoOp NotEqual OnesLike Pack
    Placeholder Pow RealDiv Relu Reshape Rsqrt SelectV2 Shape Sigmoid Sign Sin Sinh Softplus Sqrt
    Square Squeeze StopGradient StridedSlice Sub Sum Tanh ZerosLike
""")
_ARITHMETIC = _names("""
    Acos Acosh Add All Angle Any ApproximateEqual ArgMax ArgMin Asin Asinh Atan Atan2 Atanh
    BesselI0 BesselI0e BesselI1 BesselI1e BesselJ0 BesselJ1 BesselK0 BesselK0e BesselK1 BesselK1e
    BesselY0 BesselY1 Betainc BiasAddGrad Bincount BitwiseAnd BitwiseOr BitwiseXor Bucketize Ceil
    ClipByValue Complex ComplexAbs Conj Cross Cumprod Cumsum CumulativeLogsumexp Dawsn
    DenseBincount Digamma Div DivNoNan Elu EluGrad Erfinv EuclideanNorm Expint Floor FloorDiv
    FloorMod FresnelCos FresnelSin Igamma IgammaGradA Igammac Imag InTopKV2 Inv InvGrad Invert
    IsFinite IsInf IsNan IsotonicRegression L2Loss LeakyRelu LeakyReluGrad LeftShift Lgamma
    LinSpace LogSoftmax LowerBound Mod MulNoNan Ndtri NextAfter NthElement Polygamma Prod Range
    Real Reciprocal ReciprocalGrad Relu6 Relu6Grad ReluGrad RightShift Rint Round RsqrtGrad
    SegmentMax SegmentMean SegmentMin SegmentProd SegmentSum Select Selu SeluGrad SigmoidGrad
    Softmax SoftplusGrad Softsign SoftsignGrad Spence SqrtGrad SquaredDifference Tan TanhGrad
    TopKV2 TruncateDiv TruncateMod UnsortedSegmentMax UnsortedSegmentMin UnsortedSegmentProd
    UnsortedSegmentSum UpperBound Xdivy Xlog1py Xlogy Zeta
    FFT FFT2D IFFT IFFT2D IRFFT IRFFT2D RFFT RFFT2D
    AvgPool AvgPoolGrad Conv2D Conv2DBackpropInput DepthwiseConv2dNative FusedBatchNormV3 MaxPool
    MaxPoolGrad AvgPool3D BatchToSpaceND Conv3D DepthToSpace MaxPool3D ResizeBilinear
    ResizeNearestNeighbor SpaceToBatchND SpaceToDepth
""")
_MATRICES = _names("""
    BandedTriangularSolve BatchMatMul BatchMatMulV2 BatchMatMulV3 Cholesky ConjugateTranspose Diag
    DiagPart Eig Einsum LogMatrixDeterminant Lu MatrixBandPart MatrixDeterminant MatrixDiag
    MatrixDiagPart MatrixDiagPartV3 MatrixDiagV3 MatrixInverse MatrixLogarithm MatrixSetDiag
    MatrixSetDiagV3 MatrixSolve MatrixSolveLs MatrixSquareRoot MatrixTriangularSolve Qr
    SelfAdjointEigV2 Svd Transpose TridiagonalMatMul TridiagonalSolve
""")
_ARRANGING = _names("""
    Bitcast BroadcastArgs BroadcastGradientArgs ConcatOffset DynamicPartition DynamicStitch Gather
    GatherNd GatherV2 IdentityN InvertPermutation ListDiff MirrorPad MirrorPadGrad OneHot Pad PadV2
    PlaceholderWithDefault PreventGradient Rank ReverseSequence ReverseV2 Roll ScatterNd ShapeN
    Size Slice Snapshot Split SplitV StridedSliceGrad TensorScatterAdd TensorScatterMax
    TensorScatterMin TensorScatterSub TensorScatterUpdate TensorStridedSliceUpdate Tile Unique
    UnravelIndex Unpack Where
""")
_CONTROL = _names("""
    Assert Case CheckNumerics CheckNumericsV2 EmptyTensorList FakeParam If OptionalFromValue
    OptionalGetValue OptionalHasValue OptionalNone PartitionedCall StatefulPartitionedCall
    StatelessCase StatelessIf StatelessWhile TensorListConcatV2 TensorListElementShape
    TensorListFromTensor TensorListGather TensorListGetItem TensorListLength TensorListPopBack
    TensorListPushBack TensorListReserve TensorListResize TensorListScatterIntoExistingList
    TensorListScatterV2 TensorListSetItem TensorListStack ToBool While
""")
ALLOWED = COMMON | _ARITHMETIC | _MATRICES | _ARRANGING | _CONTROL
# On float32, a GPU may compute these with the ten bits of TensorFloat-32.
PRODUCTS = _names("""
    BatchMatMul BatchMatMulV2 Conv2D Conv2DBackpropInput Conv3D DepthwiseConv2dNative Einsum MatMul
""")
PYTHON_CALLS = _names("EagerPyFunc PyFunc PyFuncStateless")
COMPARISONS = _names("Equal Greater GreaterEqual Less LessEqual NotEqual")
# They raise an error on a CPU for some inputs, but give a number under XLA or on a GPU.
UNCHECKED = _names("CheckNumerics CheckNumericsV2 Gather GatherNd GatherV2")
# Each entry of their result is an entry of their first input.
REARRANGING = _names("""
    BroadcastTo EnsureShape ExpandDims GatherV2 Identity Reshape ReverseV2 Slice SplitV Squeeze
    StridedSlice Tile Transpose Unpack
""")
# These read an argument's shape, and none of its values.
SHAPE_ONLY = _names("OnesLike Rank Shape ShapeN Size ZerosLike")

# Their derivatives are finite wherever their inputs are.
FINITE_SLOPE = SHAPE_ONLY | {
    *("Placeholder", "Identity", "AddV2", "AddN", "Sub", "Mul", "Neg", "Square", "Sum", "Mean"),
    *("MatMul", "Maximum", "Minimum", "Relu", "Abs", "Sin", "Cos", "Tanh", "Sigmoid", "Reshape"),
    *("ExpandDims", "Squeeze", "StridedSlice", "ConcatV2", "Pack", "ZerosLike"),
}
