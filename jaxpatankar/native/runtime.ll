; What XLA calls to run a kernel: it shares the members out among XLA's threads.
; The structures are those of xla/ffi/api/c_api.h. Each begins with its size and a
; pointer to extensions, as does each set of arguments to a function of XLA's.

%List = type { i64, ptr, i64, ptr, ptr }                         ; size 2, items 4
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, { i64, ptr, i64, ptr, ptr, ptr }, ptr }
%Buffer = type { i64, ptr, i32, ptr }                            ; data 3
%Extension = type { i64, i32, ptr, ptr }                         ; type 1, metadata 3
%Metadata = type { i64, { i64, ptr, i32, i32 } }                 ; version 1
%Api = type { i64, ptr, { i64, ptr, i32, i32 }, ptr, [16 x ptr] }
%Arguments = type { i64, ptr, ptr, ptr, ptr, ptr }

; A kernel in the list of those in memory. It mirrors `_Entry` in ffi.py.
%Entry = type { ptr, i64, ptr, [32 x i8] }                       ; next 0, uses 1, code 2, digest 3
; The attribute of a call. It mirrors `_CALL` in ffi.py.
%Call = type { i64, i64, i64, i64, i64, [32 x i8] }              ; count 0, lanes 1, share 2, bytes 3, threads 4, digest 5
%Span = type { ptr, i64 }
; One run. Threads that start late still read it, so the last of them frees it.
%Job = type {
  %Call,
  ptr,       ; 1: XLA's functions
  ptr,       ; 2: the future to complete
  i64,       ; 3: the first member that no thread has taken
  i64,       ; 4: the members that are not finished
  i64,       ; 5: the threads that have started
  i64,       ; 6: the threads that have not left
  i64,       ; 7: whether some member was interrupted
  ptr,       ; 8: scratch space
  ptr,       ; 9: the kernel
  [0 x ptr]  ; 10: the inputs and outputs
}

@version = global i32 0
@state_type = global i64 0
@unknown_kernel = global ptr null
@entries = private global ptr null
@locked = private global i32 0
@stop = global i32 0
@python_handler = global ptr null
@cancelled = private constant [23 x i8] c"Interrupted by Ctrl-C.\00"

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @memcmp(ptr, ptr, i64)
declare i32 @sched_yield()

; The handler of SIGINT during a direct call.
define void @on_interrupt(i32 %signal) {
  store atomic i32 1, ptr @stop monotonic, align 4
  %next = load ptr, ptr @python_handler
  call void %next(i32 %signal)
  ret void
}

define private void @lock() {
entry:
  br label %try
try:
  %held = atomicrmw xchg ptr @locked, i32 1 acquire
  %free = icmp eq i32 %held, 0
  br i1 %free, label %done, label %wait
wait:
  call i32 @sched_yield()
  br label %try
done:
  ret void
}

define private void @unlock() {
  store atomic i32 0, ptr @locked release, align 4
  ret void
}

; The pointer in the list that leads to an entry, or else the last, which is null.
define private ptr @link_to(ptr %wanted) {
entry:
  br label %walk
walk:
  %link = phi ptr [@entries, %entry], [%next, %walk]
  %next = load ptr, ptr %link
  %ended = icmp eq ptr %next, null
  %found = icmp eq ptr %next, %wanted
  %stops = or i1 %ended, %found
  br i1 %stops, label %done, label %walk
done:
  ret ptr %link
}

; Put an entry in the list, unless it is there.
define void @enlist(ptr %new) {
  call void @lock()
  %link = call ptr @link_to(ptr %new)
  store ptr %new, ptr %link
  call void @unlock()
  ret void
}

; Take an entry out of the list, unless it is in use. Returns how many uses it has.
define i64 @delist(ptr %old) {
entry:
  call void @lock()
  %uses.at = getelementptr %Entry, ptr %old, i32 0, i32 1
  %uses = load atomic i64, ptr %uses.at acquire, align 8
  %unused = icmp eq i64 %uses, 0
  br i1 %unused, label %unlink, label %done
unlink:
  %link = call ptr @link_to(ptr %old)
  %next = load ptr, ptr %old
  store ptr %next, ptr %link
  store ptr null, ptr %old
  br label %done
done:
  call void @unlock()
  ret i64 %uses
}

; XLA calls this when it destroys an executable.
define void @release(ptr %bound) {
  %uses = getelementptr %Entry, ptr %bound, i32 0, i32 1
  atomicrmw sub ptr %uses, i64 1 release
  ret void
}

; Call one of XLA's functions, by its place in their list. Returns XLA's error, if any,
; and the arguments afterwards, since it answers in them.
define private { ptr, %Arguments } @xla(ptr %api, i32 %place, ptr %a, ptr %b, ptr %c, ptr %d) {
  %memory = alloca %Arguments
  %sized = insertvalue %Arguments zeroinitializer, i64 48, 0
  %one = insertvalue %Arguments %sized, ptr %a, 2
  %two = insertvalue %Arguments %one, ptr %b, 3
  %three = insertvalue %Arguments %two, ptr %c, 4
  %four = insertvalue %Arguments %three, ptr %d, 5
  store %Arguments %four, ptr %memory
  %slot = getelementptr %Api, ptr %api, i32 0, i32 4, i32 %place
  %function = load ptr, ptr %slot
  %error = call ptr %function(ptr %memory)
  %answer = load %Arguments, ptr %memory
  %half = insertvalue { ptr, %Arguments } poison, ptr %error, 0
  %both = insertvalue { ptr, %Arguments } %half, %Arguments %answer, 1
  ret { ptr, %Arguments } %both
}

define private ptr @cancellation(ptr %api) {
  %created = call { ptr, %Arguments } @xla(ptr %api, i32 0, ptr @cancelled, ptr inttoptr (i64 1 to ptr), ptr null, ptr null)  ; Error_Create
  %error = extractvalue { ptr, %Arguments } %created, 0
  ret ptr %error
}

; Run members until none is left. Whoever finishes the last one completes the future.
; Returns whether any was interrupted.
define private i1 @work(ptr %job) {
entry:
  %call = load %Call, ptr %job
  %count = extractvalue %Call %call, 0
  %lanes = extractvalue %Call %call, 1
  %share = extractvalue %Call %call, 2
  %bytes = extractvalue %Call %call, 3
  %api.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %future.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %next.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %unfinished.at = getelementptr %Job, ptr %job, i32 0, i32 4
  %started.at = getelementptr %Job, ptr %job, i32 0, i32 5
  %present.at = getelementptr %Job, ptr %job, i32 0, i32 6
  %interrupted.at = getelementptr %Job, ptr %job, i32 0, i32 7
  %scratch.at = getelementptr %Job, ptr %job, i32 0, i32 8
  %kernel.at = getelementptr %Job, ptr %job, i32 0, i32 9
  %buffers = getelementptr %Job, ptr %job, i32 0, i32 10
  %kernel = load ptr, ptr %kernel.at
  %api = load ptr, ptr %api.at
  %future = load ptr, ptr %future.at
  %all.scratch = load ptr, ptr %scratch.at
  %thread = atomicrmw add ptr %started.at, i64 1 monotonic
  %offset = mul i64 %thread, %bytes
  %scratch = getelementptr i8, ptr %all.scratch, i64 %offset
  br label %take
take:
  %from = atomicrmw add ptr %next.at, i64 %share monotonic
  %full = add i64 %from, %share
  %to = call i64 @llvm.smin(i64 %full, i64 %count)
  %some = icmp slt i64 %from, %count
  br i1 %some, label %run, label %leave
run:
  %first = phi i64 [%from, %take], [%following, %run]
  %stopped = call i1 %kernel(ptr %buffers, ptr %scratch, i64 %first, i64 %count, ptr @stop)
  %following = add i64 %first, %lanes
  %more = icmp slt i64 %following, %to
  %goes.on = select i1 %stopped, i1 false, i1 %more
  br i1 %goes.on, label %run, label %report
report:
  %mark = zext i1 %stopped to i64
  %before = atomicrmw or ptr %interrupted.at, i64 %mark monotonic
  %taken = sub i64 %to, %from
  %unfinished = atomicrmw sub ptr %unfinished.at, i64 %taken acq_rel
  %last = icmp eq i64 %unfinished, %taken
  br i1 %last, label %finish, label %take
finish:
  %marks = load atomic i64, ptr %interrupted.at monotonic, align 8
  %failed = icmp ne i64 %marks, 0
  %awaited = icmp ne ptr %future, null
  br i1 %awaited, label %complete, label %leave
complete:
  br i1 %failed, label %fail, label %succeed
succeed:
  call { ptr, %Arguments } @xla(ptr %api, i32 14, ptr %future, ptr null, ptr null, ptr null)  ; Future_SetAvailable
  br label %leave
fail:
  %error = call ptr @cancellation(ptr %api)
  call { ptr, %Arguments } @xla(ptr %api, i32 15, ptr %future, ptr %error, ptr null, ptr null)  ; Future_SetError
  br label %leave
leave:
  %unreported = phi i1 [false, %take], [%failed, %finish], [false, %succeed], [false, %fail]
  %present = atomicrmw sub ptr %present.at, i64 1 acq_rel
  %alone = icmp eq i64 %present, 1
  br i1 %alone, label %clear, label %done
clear:
  call void @free(ptr %job)
  br label %done
done:
  ret i1 %unreported
}

define private void @help(ptr %job) {
  call i1 @work(ptr %job)
  ret void
}

; Copy the addresses of a list's buffers. Returns where the copies end.
define private ptr @addresses(ptr %list.at, ptr %to) {
entry:
  %list = load %List, ptr %list.at
  %size = extractvalue %List %list, 2
  %items = extractvalue %List %list, 4
  br label %test
test:
  %k = phi i64 [0, %entry], [%next, %copy]
  %place = getelementptr ptr, ptr %to, i64 %k
  %more = icmp slt i64 %k, %size
  br i1 %more, label %copy, label %done
copy:
  %item.at = getelementptr ptr, ptr %items, i64 %k
  %item = load ptr, ptr %item.at
  %data.at = getelementptr %Buffer, ptr %item, i32 0, i32 3
  %data = load ptr, ptr %data.at
  store ptr %data, ptr %place
  %next = add i64 %k, 1
  br label %test
done:
  ret ptr %place
}

; How many threads to use: the size of XLA's pool, but at most `%most`.
define private i64 @threads(ptr %api, ptr %context, i64 %most) {
entry:
  %size.at = alloca i64
  store i64 1, ptr %size.at
  %several = icmp sgt i64 %most, 1
  br i1 %several, label %ask, label %done
ask:
  %asked = call { ptr, %Arguments } @xla(ptr %api, i32 12, ptr %context, ptr %size.at, ptr null, ptr null)  ; ThreadPool_NumThreads
  %error = extractvalue { ptr, %Arguments } %asked, 0
  %no.pool = icmp ne ptr %error, null
  br i1 %no.pool, label %forget, label %done
forget:
  call { ptr, %Arguments } @xla(ptr %api, i32 2, ptr %error, ptr null, ptr null, ptr null)  ; Error_Destroy
  br label %done
done:
  %size = load i64, ptr %size.at
  %threads = call i64 @llvm.smin(i64 %size, i64 %most)
  ret i64 %threads
}

; Bind a call to the kernel that it names. No Python may run here: Ctrl-C would raise an
; exception in it, which XLA cannot take.
define private ptr @bind(ptr %api, ptr %context, ptr %attribute) {
entry:
  %wanted = getelementptr %Call, ptr %attribute, i32 0, i32 5
  call void @lock()
  br label %walk
walk:
  %link = phi ptr [@entries, %entry], [%found, %compare]
  %found = load ptr, ptr %link
  %ended = icmp eq ptr %found, null
  br i1 %ended, label %refuse, label %compare
compare:
  %digest = getelementptr %Entry, ptr %found, i32 0, i32 3
  %difference = call i32 @memcmp(ptr %digest, ptr %wanted, i64 32)
  %same = icmp eq i32 %difference, 0
  br i1 %same, label %take, label %walk
take:
  %uses = getelementptr %Entry, ptr %found, i32 0, i32 1
  atomicrmw add ptr %uses, i64 1 monotonic
  call void @unlock()
  %set = call { ptr, %Arguments } @xla(ptr %api, i32 7, ptr %context, ptr null, ptr @state_type, ptr %found)  ; State_Set
  %outcome = extractvalue { ptr, %Arguments } %set, 0
  ret ptr %outcome
refuse:
  call void @unlock()
  %message = load ptr, ptr @unknown_kernel
  %created = call { ptr, %Arguments } @xla(ptr %api, i32 0, ptr %message, ptr inttoptr (i64 5 to ptr), ptr null, ptr null)  ; Error_Create
  %error = extractvalue { ptr, %Arguments } %created, 0
  ret ptr %error
}

; The handler: it describes itself, binds a kernel, or runs that.
; It never waits for another thread, which could hang a busy pool.
define ptr @handle(ptr %frame) {
entry:
  %call = load %Frame, ptr %frame
  %extension = extractvalue %Frame %call, 1
  %api = extractvalue %Frame %call, 2
  %context = extractvalue %Frame %call, 3
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %inspect, label %stage
inspect:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %describe, label %stage
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %major.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1, i32 2
  %minor.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1, i32 3
  %minor = load i32, ptr @version
  store i32 0, ptr %major.at
  store i32 %minor, ptr %minor.at
  ret ptr null
stage:
  %attributes = extractvalue %Frame %call, 7, 5
  %span.at = load ptr, ptr %attributes
  %span = load %Span, ptr %span.at
  %attribute = extractvalue %Span %span, 0
  %stage.number = extractvalue %Frame %call, 4
  %loading = icmp eq i32 %stage.number, 0
  br i1 %loading, label %bind, label %find
bind:
  %outcome = call ptr @bind(ptr %api, ptr %context, ptr %attribute)
  ret ptr %outcome
find:
  %found = call { ptr, %Arguments } @xla(ptr %api, i32 8, ptr %context, ptr null, ptr @state_type, ptr null)  ; State_Get
  %missing = extractvalue { ptr, %Arguments } %found, 0
  %unbound = icmp ne ptr %missing, null
  br i1 %unbound, label %refuse, label %prepare
refuse:
  ret ptr %missing
prepare:
  %bound = extractvalue { ptr, %Arguments } %found, 1, 5
  %kernel.at = getelementptr %Entry, ptr %bound, i32 0, i32 2
  %kernel = load ptr, ptr %kernel.at
  %sizes = load %Call, ptr %attribute, align 1
  %count = extractvalue %Call %sizes, 0
  %most = extractvalue %Call %sizes, 4
  %threads = call i64 @threads(ptr %api, ptr %context, i64 %most)
  %inputs = extractvalue %Frame %call, 5, 2
  %outputs = extractvalue %Frame %call, 6, 2
  %buffers = add i64 %inputs, %outputs
  %end = getelementptr %Job, ptr null, i32 0, i32 10, i64 %buffers
  %bytes = ptrtoint ptr %end to i64
  %job = call ptr @malloc(i64 %bytes)
  %inputs.at = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %outputs.at = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %start = getelementptr %Job, ptr %job, i32 0, i32 10
  %middle = call ptr @addresses(ptr %inputs.at, ptr %start)
  %past = call ptr @addresses(ptr %outputs.at, ptr %middle)
  ; The last output is scratch space, with room to start on a cache line.
  %unaligned.at = getelementptr ptr, ptr %past, i64 -1
  %unaligned = load ptr, ptr %unaligned.at
  %beyond = getelementptr i8, ptr %unaligned, i64 63
  %scratch = call ptr @llvm.ptrmask(ptr %beyond, i64 -64)
  %shared = icmp sgt i64 %threads, 1
  br i1 %shared, label %promise, label %fill
promise:
  %created = call { ptr, %Arguments } @xla(ptr %api, i32 13, ptr null, ptr null, ptr null, ptr null)  ; Future_Create
  %new = extractvalue { ptr, %Arguments } %created, 1, 2
  %future.at = getelementptr %Frame, ptr %frame, i32 0, i32 8
  store ptr %new, ptr %future.at
  br label %fill
fill:
  %future = phi ptr [null, %prepare], [%new, %promise]
  %job.0 = insertvalue %Job zeroinitializer, %Call %sizes, 0
  %job.1 = insertvalue %Job %job.0, ptr %api, 1
  %job.2 = insertvalue %Job %job.1, ptr %future, 2
  %job.4 = insertvalue %Job %job.2, i64 %count, 4
  %job.6 = insertvalue %Job %job.4, i64 %threads, 6
  %job.8 = insertvalue %Job %job.6, ptr %scratch, 8
  %job.9 = insertvalue %Job %job.8, ptr %kernel, 9
  store %Job %job.9, ptr %job
  br label %recruit
recruit:
  %recruited = phi i64 [1, %fill], [%one.more, %schedule]
  %short = icmp slt i64 %recruited, %threads
  br i1 %short, label %schedule, label %join
schedule:
  call { ptr, %Arguments } @xla(ptr %api, i32 11, ptr %context, ptr @help, ptr %job, ptr null)  ; ThreadPool_Schedule
  %one.more = add i64 %recruited, 1
  br label %recruit
join:
  %interrupted = call i1 @work(ptr %job)
  br i1 %interrupted, label %cancel, label %done
cancel:
  %error = call ptr @cancellation(ptr %api)
  ret ptr %error
done:
  ret ptr null
}
