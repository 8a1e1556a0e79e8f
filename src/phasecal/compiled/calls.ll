; What runs at each call of a kernel, where Python would take longer than most kernels do.
; `loading` fills in the words in braces. The fields are those of NumPy's ndarraytypes.h.

%head = type {{ [{before_class} x i8], ptr }}
%array = type {{ %head, ptr, i32, ptr, ptr, ptr, ptr, i32 }}
%dtype = type {{ %head, ptr, i8, i8, i8, i8, i32 }}
declare i64 @PyTuple_Size(ptr)
declare ptr @PyTuple_GetItem(ptr, i64)
declare i64 @PyType_GetFlags(ptr)
declare ptr @PyLong_FromLongLong(i64)
declare ptr @PyDict_GetItem(ptr, ptr)
declare ptr @PyObject_Call(ptr, ptr, ptr)
declare ptr @PyObject_CallFunction(ptr, ptr, ...)
declare void @Py_DecRef(ptr)
declare i64 @llvm.fshl.i64(i64, i64, i64)

define internal i64 @mix(i64 %hash, i64 %word) {{
  %sum = xor i64 %hash, %word
  %product = mul i64 %sum, -7046029254386353131
  %mixed = call i64 @llvm.fshl.i64(i64 %product, i64 %product, i64 29)
  ret i64 %mixed
}}

; Mixes the class of a value, and those of a tuple's members, into 64 bits. An array adds its
; dimensions, layout, writability and dtype.
define internal i64 @add(i64 %before, ptr %value) {{
start:
  %class_at = getelementptr %head, ptr %value, i32 0, i32 1
  %class = load i64, ptr %class_at
  %hash = call i64 @mix(i64 %before, i64 %class)
  %is_array = icmp eq i64 %class, {ndarray}
  br i1 %is_array, label %array, label %other
array:
  %dimensions_at = getelementptr %array, ptr %value, i32 0, i32 2
  %dtype_at = getelementptr %array, ptr %value, i32 0, i32 6
  %flags_at = getelementptr %array, ptr %value, i32 0, i32 7
  %dimensions = load i32, ptr %dimensions_at
  %dtype = load ptr, ptr %dtype_at
  %flags = load i32, ptr %flags_at
  %order_at = getelementptr %dtype, ptr %dtype, i32 0, i32 4
  %number_at = getelementptr %dtype, ptr %dtype, i32 0, i32 6
  %order = load i8, ptr %order_at
  %number = load i32, ptr %number_at
  %contiguous_or_writable = and i32 %flags, 1027
  %dimensions_above = shl i32 %dimensions, 16
  %number_above = shl i32 %number, 24
  %shape = or i32 %contiguous_or_writable, %dimensions_above
  %form = or i32 %shape, %number_above
  %form_word = zext i32 %form to i64
  %is_numeric = icmp ult i32 %number, 17
  %order_word = zext i8 %order to i64
  %address = ptrtoint ptr %dtype to i64
  %element = select i1 %is_numeric, i64 %order_word, i64 %address
  %formed = call i64 @mix(i64 %hash, i64 %form_word)
  %of_array = call i64 @mix(i64 %formed, i64 %element)
  ret i64 %of_array
other:
  %class_object = inttoptr i64 %class to ptr
  %class_flags = call i64 @PyType_GetFlags(ptr %class_object)
  %tuple_flag = and i64 %class_flags, 67108864
  %is_tuple = icmp ne i64 %tuple_flag, 0
  br i1 %is_tuple, label %tuple, label %scalar
scalar:
  ret i64 %hash
tuple:
  %size = call i64 @PyTuple_Size(ptr %value)
  %sized = call i64 @mix(i64 %hash, i64 %size)
  br label %loop
loop:
  %index = phi i64 [0, %tuple], [%next, %member]
  %so_far = phi i64 [%sized, %tuple], [%with_member, %member]
  %more = icmp slt i64 %index, %size
  br i1 %more, label %member, label %end
member:
  %item = call ptr @PyTuple_GetItem(ptr %value, i64 %index)
  %with_member = call i64 @add(i64 %so_far, ptr %item)
  %next = add i64 %index, 1
  br label %loop
end:
  ret i64 %so_far
}}

define ptr @type_hash(ptr %self, ptr %value) {{
  %hash = call i64 @add(i64 0, ptr %value)
  %boxed = call ptr @PyLong_FromLongLong(i64 %hash)
  ret ptr %boxed
}}

; `self` is a pair: the functions by the hash of their arguments, and one for any other call.
define ptr @dispatch(ptr %self, ptr %arguments, ptr %keywords) {{
  %by_hash = call ptr @PyTuple_GetItem(ptr %self, i64 0)
  %otherwise = call ptr @PyTuple_GetItem(ptr %self, i64 1)
  %hash = call ptr @type_hash(ptr null, ptr %arguments)
  %known = call ptr @PyDict_GetItem(ptr %by_hash, ptr %hash)
  call void @Py_DecRef(ptr %hash)
  %is_new = icmp eq ptr %known, null
  %has_keywords = icmp ne ptr %keywords, null
  %is_other = or i1 %is_new, %has_keywords
  %function = select i1 %is_other, ptr %otherwise, ptr %known
  %result = call ptr @PyObject_Call(ptr %function, ptr %arguments, ptr %keywords)
  ret ptr %result
}}

@address_and_size = internal constant [3 x i8] c"Li\00"

define ptr @{unpickle}(ptr %address, i32 %size, ptr %digest) {{
  %function = inttoptr i64 {unpickle_function} to ptr
  %constant = call ptr (ptr, ptr, ...) @PyObject_CallFunction(
    ptr %function, ptr @address_and_size, ptr %address, i32 %size)
  ret ptr %constant
}}
