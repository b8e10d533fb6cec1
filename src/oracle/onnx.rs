//! The part of `onnx.proto` that we read and write.

use std::fmt;

use bytes::Bytes;
use ndarray::{Array2, ArrayView2};
use prost::Message;

pub const FLOAT: i32 = 1;
pub const INT8: i32 = 3;
pub const INT32: i32 = 6;
pub const INT64: i32 = 7;
const IR_VERSION: i64 = 8;
const OPSET: i64 = 17;
const GRAPH_TAG: u32 = 7;

#[derive(Message)]
pub struct Model {
    #[prost(int64, tag = "1")]
    ir_version: i64,
    #[prost(string, tag = "2")]
    producer_name: String,
    #[prost(message, tag = "7")]
    pub graph: Option<Graph>,
    #[prost(message, tag = "8")]
    opset_import: Option<Opset>,
}

#[derive(Message)]
struct Opset {
    #[prost(int64, tag = "2")]
    version: i64,
}

#[derive(Message)]
pub struct Graph {
    /// Encoded, since nodes are only ever written.
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub node: Vec<Vec<u8>>,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(message, repeated, tag = "5")]
    pub initializer: Vec<Tensor>,
    #[prost(message, repeated, tag = "11")]
    pub input: Vec<Value>,
    #[prost(message, repeated, tag = "12")]
    pub output: Vec<Value>,
}

#[derive(Message)]
struct Node {
    #[prost(string, repeated, tag = "1")]
    input: Vec<String>,
    #[prost(string, repeated, tag = "2")]
    output: Vec<String>,
    #[prost(string, tag = "4")]
    op_type: String,
    #[prost(message, repeated, tag = "5")]
    attribute: Vec<Attribute>,
}

#[derive(Message)]
struct Attribute {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(int64, optional, tag = "3")]
    int: Option<i64>,
    #[prost(int64, repeated, tag = "8")]
    ints: Vec<i64>,
    /// 2 for `int`, and 7 for `ints`.
    #[prost(int32, tag = "20")]
    r#type: i32,
}

#[derive(Message)]
pub struct Tensor {
    #[prost(int64, repeated, tag = "1")]
    dims: Vec<i64>,
    #[prost(int32, tag = "2")]
    data_type: i32,
    #[prost(string, tag = "8")]
    pub name: String,
    #[prost(bytes = "bytes", tag = "9")]
    raw_data: Bytes,
}

#[derive(Message)]
pub struct Value {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, tag = "2")]
    r#type: Option<Type>,
}

#[derive(Message)]
struct Type {
    #[prost(message, tag = "1")]
    tensor: Option<TensorType>,
}

#[derive(Message)]
struct TensorType {
    #[prost(int32, tag = "1")]
    element: i32,
    #[prost(message, tag = "2")]
    shape: Option<Shape>,
}

#[derive(Message)]
struct Shape {
    #[prost(message, repeated, tag = "1")]
    dim: Vec<Dimension>,
}

#[derive(Message)]
struct Dimension {
    #[prost(int64, optional, tag = "1")]
    value: Option<i64>,
    #[prost(string, optional, tag = "2")]
    param: Option<String>,
}

/// `"Op a b -> c"`, where `_` is an output that is not wanted. An attribute with one value is a plain integer.
pub fn node(line: &str, attributes: &[(&str, &[i64])]) -> Vec<u8> {
    let (call, outputs) = line.split_once(" -> ").expect("a node has outputs");
    let mut words = call.split(' ').map(str::to_owned);
    let attribute = |&(name, values): &(&str, &[i64])| match *values {
        [int] => Attribute { name: name.into(), int: Some(int), ints: Vec::new(), r#type: 2 },
        _ => Attribute { name: name.into(), int: None, ints: values.into(), r#type: 7 },
    };
    let node = Node {
        op_type: words.next().unwrap_or_default(),
        input: words.collect(),
        output: outputs.split(' ').map(|name| name.trim_start_matches('_').into()).collect(),
        attribute: attributes.iter().map(attribute).collect(),
    };
    node.encode_to_vec()
}

impl Model {
    fn holding(graph: Option<Graph>) -> Self {
        let (producer_name, opset_import) = ("oftener".into(), Some(Opset { version: OPSET }));
        Self { ir_version: IR_VERSION, producer_name, graph, opset_import }
    }
}

impl Graph {
    pub fn into_file(self) -> Vec<u8> {
        Model::holding(Some(self)).encode_to_vec()
    }

    /// Protobuf fields may come in any order, so the tensor's data can be the file's last bytes.
    pub fn into_file_ending_with(self, last: Tensor) -> Vec<u8> {
        let mut graph = self.encode_to_vec();
        Graph { initializer: vec![last], ..Graph::default() }.encode_raw(&mut graph);
        let mut file = Model::holding(None).encode_to_vec();
        prost::encoding::bytes::encode(GRAPH_TAG, &graph, &mut file);
        file
    }

    /// A tensor of int8 or float32 with its last two dimensions, the only ones above 1.
    pub fn matrix(&self, name: &str) -> Option<Array2<f32>> {
        let tensor = self.initializer.iter().find(|tensor| tensor.name == name)?;
        let [rows, columns] = tensor.dims.last_chunk()?.map(|len| len as usize);
        let values = match tensor.data_type {
            INT8 => tensor.raw_data.iter().map(|&byte| f32::from(byte as i8)).collect(),
            _ => bytemuck::pod_collect_to_vec(&tensor.raw_data),
        };
        Array2::from_shape_vec((rows, columns), values).ok()
    }
}

impl Tensor {
    pub fn new<T: bytemuck::Pod>(
        name: &str,
        data_type: i32,
        dims: &[usize],
        values: impl Iterator<Item = T>,
    ) -> Self {
        let raw_data = bytemuck::cast_slice(&values.collect::<Vec<_>>()).to_vec().into();
        Self { dims: dims.iter().map(|&len| len as i64).collect(), data_type, name: name.into(), raw_data }
    }

    pub fn matrix(name: &str, values: ArrayView2<'_, f32>) -> Self {
        Self::new(name, FLOAT, values.shape(), values.iter().copied())
    }

    pub fn integer(name: &str, value: usize) -> Self {
        Self::new(name, INT64, &[1], [value as i64].into_iter())
    }
}

impl Value {
    /// A tensor with a row of this shape for each key.
    pub fn rows(name: &str, element: i32, shape: &[usize]) -> Self {
        let fixed = shape.iter().map(|&len| Dimension { value: Some(len as i64), param: None });
        let dim = [Dimension { value: None, param: Some("N".into()) }].into_iter().chain(fixed).collect();
        let tensor = TensorType { element, shape: Some(Shape { dim }) };
        Self { name: name.into(), r#type: Some(Type { tensor: Some(tensor) }) }
    }

    fn tensor(&self) -> Option<&TensorType> {
        self.r#type.as_ref()?.tensor.as_ref()
    }

    pub fn element_type(&self) -> i32 {
        self.tensor().map_or(0, |tensor| tensor.element)
    }

    /// `None` where dynamic.
    pub fn dimensions(&self) -> Vec<Option<i64>> {
        let shape = self.tensor().and_then(|tensor| tensor.shape.as_ref());
        shape.iter().flat_map(|shape| &shape.dim).map(|dimension| dimension.value).collect()
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const TYPES: [&str; 12] = [
            "untyped", "float32", "uint8", "int8", "uint16", "int16", "int32", "int64", "string", "bool",
            "float16", "float64",
        ];
        let element = usize::try_from(self.element_type()).ok().and_then(|code| TYPES.get(code));
        let dimensions =
            self.dimensions().into_iter().take(8).map(|len| len.map_or("N".into(), |len| len.to_string()));
        let name = self.name.escape_default().to_string();
        write!(
            f,
            "`{name:.40}`, {} [{}]",
            element.unwrap_or(&"of another type"),
            dimensions.collect::<Vec<_>>().join(", ")
        )
    }
}
