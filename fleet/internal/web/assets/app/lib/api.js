import {prefix, refusal, request, unreachable} from '/login/request.js';

export const given = params => Object.fromEntries(Object.entries(params).filter(([, value]) => value != null && value !== ''));

export function withQuery(path, params = {}) {
  const query = String(new URLSearchParams(given(params)));
  return query ? `${path}?${query}` : path;
}

export const apiURL = (path, params) => prefix + withQuery(path, params);

function expired(error) {
  if (error.status === 401) location.assign(withQuery('/login', {next: location.pathname + location.search}));
  throw error;
}

export const get = (path, params) => request('GET', withQuery(path, params)).catch(expired);
export const post = (path, body) => request('POST', path, body).catch(expired);
export const put = (path, body) => request('PUT', path, body).catch(expired);
export const del = path => request('DELETE', path).catch(expired);

// save replaces a resource that has an id, and adds one that has none.
export const save = (path, id, body) => (id ? put(`${path}/${id}`, body) : post(path, body));

// all is for the choices of a field. It has the API's largest page.
export const all = async (path, params) => (await get(path, {limit: 1000, ...params})).items;
export const total = async (path, params) => (await get(path, {limit: 1, ...params})).total;

// upload does not use fetch, which tells nothing of its progress.
export function upload(method, url, file, type, {signal, progress} = {}) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const xhr = new XMLHttpRequest();
    xhr.open(method, url);
    xhr.setRequestHeader('Content-Type', type);
    xhr.upload.onprogress = event => progress?.(event.loaded, event.total);
    xhr.onload = () => (xhr.status < 300 ? resolve(xhr.response) : reject(refusal(xhr.status, xhr.response)));
    xhr.onerror = () => reject(new Error(unreachable));
    xhr.onabort = () => reject(new Error('The upload was stopped.'));
    signal?.addEventListener('abort', () => xhr.abort());
    xhr.send(file);
  }).then(text => text && JSON.parse(text), expired);
}
