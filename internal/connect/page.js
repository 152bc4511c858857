// The address may hold a code or a token, so it leaves the address bar and the history at once.
const fragment = location.hash.slice(1);
history.replaceState(null, "", location.pathname);

// A server never sees a fragment unless it is handed over.
const form = document.getElementById("hand-over");
if (form) {
  form.elements.fragment.value = fragment;
  form.submit();
}
