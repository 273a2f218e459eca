// Who is looking. This only settles what is shown: the server checks each call.
import {get} from './api.js';

export const me = await get('/session');
export const admin = me.role === 'admin';

export const sees = {provider: me.ownerKind !== 'oem', oem: me.ownerKind !== 'provider'};

const change = me.role !== 'viewer';
export const may = {change, provider: change && sees.provider, oem: change && sees.oem};
